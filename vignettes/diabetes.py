# %% [markdown]
# # Diabetes: logistic regression with a mismeasured covariate
#
# Fasting glucose was read once in 52 people with diabetes and 52 controls. Chapter 5 of the
# [thesis](../references.md) gives the reading an error variance of 0.01 and uses Stefanski's
# correction. This page repeats its analysis beside the printed figures.

# %%
import warnings

import matplotlib.pyplot as plt
import pandas as pd
from _published import published

from lmmediag import GLMMEModel, datasets

data = datasets.load_diabetes()
model = GLMMEModel.from_formula("diabetes ~ me(fasting_glucose, var=0.01)", data, family="binomial")
results = model.fit("stefanski")  # the thesis's; with a larger error, use "auto"
print(results.summary())

# %% [markdown]
# ## Table 5.5: with and without case 47
#
# The error is tiny beside the spread of the readings, so the correction is too. The corrected
# standard errors are larger than the naive ones for another reason: they are sandwiches, and one
# case fits very badly. Leaving it out doubles the slope. `cov_type="plug_in"` is the thesis's
# sandwich; what differences remain are of the size of a rounding or a factor n/(n − 1).

# %%
fits = {"naive": model.fit("naive"), "MEM": model.fit(cov_type="plug_in")}
printed = published("thesis_table_5_5", index=["deleted", "method"])
rows = {}
for (deleted, method), row in printed.iterrows():
    fit = fits[method].refit(drop=[] if deleted == "none" else int(deleted))
    (intercept, slope), (intercept_se, slope_se) = fit.params, fit.bse
    ours = [intercept, intercept_se, slope, slope_se, fit.deviance, fit.df_resid]
    rows[deleted, method, "ours"], rows[deleted, method, "printed"] = ours, row.tolist()
print(pd.DataFrame(rows, index=printed.columns).T.round(3).to_string())

# %% [markdown]
# ## Table 5.6: residuals and distances
#
# Case 47 is a control with one of the highest readings. It leads on every measure. Its D1, 0.691
# against a printed 0.679, is the only entry that differs by more than rounding.

# %%
influence = results.influence()
printed = published("thesis_table_5_6", index="case")
ours = influence.summary_frame(["resid_studentized", "d1", "d2", "d3"])
ours["local"] = results.local_influence("case_weight").local_distance
printed.columns = ours.columns
top = ours["d1"].nlargest(4).index
print(pd.concat({"ours": ours, "printed": printed}).swaplevel().loc[top].round(3).to_string())
print("\nLargest difference over the other 103 cases")
print((ours - printed).drop(47).abs().max().round(4).to_string())
print(f"\nReading of case 47: {data.loc[47, 'fasting_glucose']}")
print(data.groupby("diabetes")["fasting_glucose"].describe().round(1).to_string())

_, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
influence.plot_index("d1", n_labels=2, ax=axes[0])
results.local_influence("covariate").plot(n_labels=2, ax=axes[1])

# %% [markdown]
# ## Simulated envelopes
#
# Residuals of a binary response are far from normal, so their reference has to be simulated. Case
# 47 is flagged on both measures, and no other case is.

# %%
envelope = results.envelope(["resid_studentized", "d2"], seed=0)
print(envelope.summary(top=3))
_, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for ax, measure in zip(axes, envelope.measures):
    envelope.plot(measure, n_labels=1, ax=ax)

# %% [markdown]
# ## When the error is larger
#
# At a variance of 0.01 the five estimators agree. The larger variances below are hypothetical,
# and show how the slope (without case 47) comes to depend on the estimator.

# %%
slopes = {}
for variance in (0.01, 0.25, 0.5, 1.0):
    supposed = GLMMEModel.from_formula(
        "diabetes ~ me(fasting_glucose)", data.drop(47), me_cov={"fasting_glucose": variance}
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The default method")  # its bias is the point here
        slopes[variance] = {
            method: supposed.fit(method).params["fasting_glucose"]
            for method in ("naive", "stefanski", "stein", "quasi", "em")
        }
print(pd.DataFrame(slopes).T.rename_axis("error variance").round(3).to_string())
