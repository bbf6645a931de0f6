# %% [markdown]
# # Health club: a linear relation with every variable in error
#
# Thirty members of a health club ran a mile. Their time is related to weight, resting pulse,
# strength and their time over a quarter mile, and none of the five is read exactly. Chapter 3 of
# the [thesis](../references.md) takes the five error variances to be equal. This page repeats
# its analysis beside the printed figures.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _published import published

from lmmediag import LinearMEModel, datasets

FORMULA = "mile_time ~ weight + resting_pulse + strength + quarter_mile_time"

data = datasets.load_health_club()
equal = dict.fromkeys(data.columns, 1)
results = LinearMEModel.from_formula(FORMULA, data, error_ratio=equal).fit()
print(results.summary())

# %% [markdown]
# ## Table 3.1: with and without cases 23 and 28
#
# Least squares is the same model with an error in the response alone. The coefficients and
# deviances agree throughout. The corrected standard errors agree for the full data only: for the
# deletions the thesis seems to have used another formula.

# %%
least_squares = LinearMEModel.from_formula(FORMULA, data, error_ratio={"mile_time": 1})
fits = {"LS": least_squares.fit(cov_type="information"), "LMEM": results}
terms = ["intercept", *data.columns[1:]]
coefficients, errors = {}, {}
for _, row in published("thesis_table_3_1").iterrows():
    cases = [int(case) for case in row["deleted"].split() if case != "none"]
    refit, key = fits[row["method"]].refit(drop=cases), (row["deleted"], row["method"])
    coefficients[(*key, "ours")] = [*refit.params, refit.deviance]
    coefficients[(*key, "printed")] = row[[*terms, "deviance"]].tolist()
    errors[(*key, "ours")] = refit.bse.tolist()
    errors[(*key, "printed")] = row[[f"se_{term}" for term in terms]].tolist()
print(pd.DataFrame(coefficients, index=[*terms, "deviance"]).T.round(2).to_string())
print("\nStandard errors")
print(pd.DataFrame(errors, index=terms).T.round(2).to_string())

# %% [markdown]
# ## Table 3.2: leverage, residuals and distances
#
# Case 23 has the highest leverage and case 30 the largest residual, but 23 and 28 move the fit
# most. D1 differs a little from the printed column, whose covariance matrix seems to lack a term;
# ours is checked against real refits. Everything else agrees to rounding.

# %%
influence = results.influence()
printed = published("thesis_table_3_2", index="case")
ours = influence.summary_frame(
    ["leverage", "resid_studentized", "influence_function", "d1", "d2", "d3"]
).set_axis(printed.columns, axis=1)
top = ours["D1"].nlargest(4).index
table = pd.concat({"ours": ours.loc[top], "printed": printed.loc[top]}).swaplevel().loc[top]
print(table.T.round(3).to_string())
print("\nLargest difference over the 30 cases")
print((ours - printed).abs().max().round(4).to_string())
results.plot_diagnostics()

# %% [markdown]
# ## Are those distances surprising?
#
# The thesis draws the range of 19 simulated data sets. With 199 there are p-values too. Whether
# the true covariates are held (functional) or drawn afresh (structural), D1 and D2 are within
# what the model itself produces at the 5% level. Only case 23's D3 is beyond it.

# %%
_, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
pvalues = {}
for ax, variant in zip(axes, ["functional", "structural"]):
    envelope = results.envelope(["d1", "d2", "d3"], variant=variant, seed=0)
    envelope.plot("d3", n_labels=2, ax=ax)
    ax.set_title(variant.capitalize())
    pvalues[variant] = envelope.pvalues.loc[[23, 28]]
print(pd.concat(pvalues, axis=1).to_string())

# %% [markdown]
# ## Local influence
#
# The printed curvatures for the four covariates appear when the error variance is taken as a
# known 25, a value found by matching, in place of the estimate 23.6.

# %%
known = LinearMEModel.from_formula(FORMULA, data, me_cov=dict.fromkeys(data.columns, 25)).fit()
curvatures = {
    label: {name: fit.local_influence("covariate", covariate=name).cmax for name in terms[1:]}
    for label, fit in [("estimated variance", results), ("variance 25", known)]
}
print(pd.DataFrame(curvatures).assign(printed=[12.26, 4.84, 5.73, 11.95]).round(2).to_string())

_, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
results.local_influence("case_weight").plot(n_labels=3, ax=axes[0])
results.local_influence("covariate", covariate="weight").plot(n_labels=3, ax=axes[1])

# %% [markdown]
# ## Table 3.3: which assumed variance matters?
#
# Here we disagree with the thesis, which finds that the quarter-mile variance stands alone.
# Refitting under perturbed covariances confirms our direction, in which the variance of the
# resting pulse matters as much.

# %%
printed = published("thesis_table_3_3", index=["row", "column"])
direction = results.local_influence("error_covariance").dmax
print(printed.set_axis(["printed"], axis=1).assign(ours=direction).round(3).to_string())

# %% [markdown]
# ## Table 3.4: halving the quarter-mile variance
#
# The pulse coefficient nearly doubles. The assumed ratios deserve more attention than any case.

# %%
halved = equal | {"quarter_mile_time": 0.5}
revised = LinearMEModel.from_formula(FORMULA, data, error_ratio=halved).fit()
printed = published("thesis_table_3_4", index="term")
sigma = np.sqrt(revised.scale * revised.nobs / (revised.nobs - 1))  # as the thesis scales it
table = pd.DataFrame(
    {
        "ours": [*revised.params, sigma, revised.deviance, revised.df_resid],
        "printed": printed["revised"],
        "our std err": revised.bse.set_axis(terms),
        "printed std err": printed["revised_se"],
    },
    index=printed.index,
)
print(table.round(3).to_string(na_rep=""))
