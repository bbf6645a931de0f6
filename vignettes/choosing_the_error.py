# %% [markdown]
# # Choosing and stating the error
#
# One reading of a covariate says nothing about its own error, so the error has to come from
# somewhere else. This page goes through what you might know, and how to say it; the page on
# formulas has [the forms in one table](../formulas.md#measurement-error).
#
# **The data on this page are simulated**, so that the truth is known: 12 patients in each of 100
# clinics, and a slope of 1 on both a patient's `intake` and the clinic's `pollution`.

# %%
import textwrap
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from lmmediag import LmmediagError, MixedMEModel

rng = np.random.default_rng(0)
clinic = np.repeat(np.arange(100), 12)
n = len(clinic)
intake, pollution = rng.normal(size=n), rng.normal(size=100)
data = pd.DataFrame({"clinic": clinic, "arm": rng.choice(["control", "treated"], n)})
data["y"] = intake + (pollution + rng.normal(0, 0.5, 100))[clinic] + rng.normal(0, 0.7, n)
data["x"] = rng.normal(intake, 0.6)


def fit(terms, **options):
    return MixedMEModel.from_formula(f"y ~ {terms} + (1|clinic)", data, **options).fit()


def slope(results, name):
    lower, upper = results.conf_int().loc[name]
    return f"{results.params[name]:.3f} ({lower:.3f} to {upper:.3f})"


# %% [markdown]
# ## A known error
#
# Ignoring the error shrinks the slope by the reliability, here 1/1.36, and puts what is lost into
# the residual variance (truly 0.49). The correction undoes both, at the price of a larger
# standard error.

# %%
known = fit("me(x, sd=0.6)")
print(known.compare_naive().round(3).to_string(na_rep=""))

# %% [markdown]
# State the error on the scale of the term: for `me(log(x), sd=0.1)` it is the error of log x, about
# 10% of x. The summary repeats what it understood, with the reliability that follows. Check that
# figure, since it is where a variance given as a standard deviation shows.

# %%
print(known.summary().tables["Measurement error"].round(3))

# %% [markdown]
# ## A reliability
#
# The error variance is taken as (1 − reliability) times the variance of `x` in your data. A
# reliability carries over from another study only if its subjects were as varied as yours; an
# error variance carries over more safely.

# %%
print(slope(fit("me(x, reliability=0.735)"), "x"))

# %% [markdown]
# ## A standard error for each reading
#
# Name the column that holds them. Each row is corrected by its own error, but precise rows do not
# get more weight.

# %%
data["assay_se"] = rng.uniform(0.2, 0.9, n)
data["assay"] = rng.normal(intake, data["assay_se"])
print(slope(fit("me(assay, sd=assay_se)"), "assay"))

# %% [markdown]
# ## Replicates
#
# The covariate is the mean of a row's readings, and their spread estimates the error. Only some
# rows need a second reading: here one in five has it. The standard errors allow for the variance
# being estimated. Replicates must err independently, for a bias that they share stays invisible.

# %%
data["repeat"] = np.where(rng.random(n) < 0.2, rng.normal(intake, 0.6), np.nan)
replicated = fit("me(replicates(x, repeat))")
print(slope(replicated, "x"))
print(replicated.summary().tables["Measurement error"].round(3).to_string())

# %% [markdown]
# ## One error for a whole group
#
# Each clinic has one pollution monitor, so its 12 patients share one error, which does not average
# out over them. `by=` says so.

# %%
data["monitor"] = rng.normal(pollution, 0.6)[clinic]
print("ignored:", slope(fit("me(x, sd=0.6) + monitor"), "monitor"))
print("shared: ", slope(fit("me(x, sd=0.6) + me(monitor, sd=0.6, by=clinic)"), "monitor"))

# %% [markdown]
# Leaving out `by=` claims that each row has an error of its own, which readings that never vary
# within a clinic contradict. Building such a model gives a warning.

# %%
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    MixedMEModel.from_formula("y ~ me(monitor, sd=0.6) + (1|clinic)", data)
print(textwrap.fill(str(caught[0].message), 100))

# %% [markdown]
# ## Correlated errors, and interactions
#
# Two quantities from one questionnaire tend to err together. Below, `z` has no effect, but its
# error includes half of that in `x`. Calling the errors independent gives `z` an effect that it
# does not have.

# %%
data["z"] = rng.normal(size=n) + 0.5 * (data["x"] - intake) + rng.normal(0, 0.4, n)
errors = pd.DataFrame([[0.36, 0.18], [0.18, 0.25]], index=["x", "z"], columns=["x", "z"])
print("independent:", slope(fit("me(x) + me(z)", me_cov={"x": 0.36, "z": 0.25}), "z"))
print("correlated: ", slope(fit("me(x) + me(z)", me_cov=errors), "z"))

# %% [markdown]
# An error follows its covariate into interactions with exact ones. The true interaction is 0.

# %%
print(fit("me(x, sd=0.6) * arm").params.round(3).to_string())

# %% [markdown]
# ## When you can only guess
#
# Report the estimate over the range of variances that you find plausible. The data cannot choose
# among them, and neither can the log-likelihood, which is not comparable from one to the next.

# %%
print(known.me_sensitivity([0, 0.18, 0.36, 0.54]))
_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
known.me_sensitivity().plot(ax=ax)

# %% [markdown]
# The data do set a ceiling: the error cannot explain more scatter than there is. Beyond it there is
# no estimate, and the fit is refused.

# %%
try:
    fit("me(x, var=0.9)")
except LmmediagError as error:
    print(textwrap.fill(str(error), 100))
