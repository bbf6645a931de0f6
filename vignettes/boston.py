# %% [markdown]
# # Boston house prices: influence in a mixed model with measurement error
#
# Zare and Rasekh (2011) relate the log of house prices in 132 census tracts to eight covariates,
# with a random intercept for each of 15 districts. The pollution variable NOXSQ is read with error.
# This page computes their tables 1 to 3, draws their figures 1 to 8, and adds the Liu estimates of
# Borhani et al. (2023).
#
# **The error variance of 0.5 is inferred.** Neither paper states one; 0.5 comes close to the
# printed t-ratios and determinant, so agreement on those is not an independent check. No value
# matches every digit, which suggests that the authors' copy of the data differed a little from the
# public one.
#
# **The variable B encodes a racist premise** of the 1978 study that collected these data: that the
# racial make-up of a neighbourhood bears on what its homes are worth. It is shipped, and used
# here, only so that the tables can be reproduced.

# %%
import matplotlib.pyplot as plt
import pandas as pd
from _published import beside, published

from lmmediag import MixedMEModel, datasets

model = MixedMEModel.from_formula(
    "y ~ RM + AGE + DIS + B + LSTAT + CRIM + CHAS + me(NOXSQ, var=0.5) + (1|district)",
    datasets.load_boston(),
)
results = model.fit(cov_type="information")  # the paper's standard errors
print(results.summary())

# %% [markdown]
# ## Table 1: with and without case 9
#
# One tract of the 132 reverses the signs of RM, AGE and CHAS, and takes NOXSQ below significance.
# The paper reports the same. **Its two variances are a tenth of ours**, here and in table 2. That
# is a misprint: its own table 3 needs the larger values, and Borhani et al. print them.

# %%
printed = published("boston_estimates", index="term")
changes = published("boston_changes", index="term")
table = results.compare_deleted([9, [9, 15], [9, 16], 36])
estimates, determinants = table.iloc[:-2], table.iloc[-2:]


def show(fit, column):
    ours, theirs = estimates[fit], printed[[column, f"{column}_t"]]
    if column in changes:
        theirs = theirs.assign(change=changes[column])
    print(f"\n{fit}")
    beside(ours, theirs, digits=[5, 2, 1])


show("full", "full")
show("without 9", "without_9")

# %% [markdown]
# ## Table 2: without pairs of cases
#
# Every sign is as printed, and the t-ratios are within 0.15. The percentages for RM, AGE, DIS and
# CHAS are large, and differ by up to 13 points, because they divide by estimates near zero.

# %%
show("without 9, 15", "without_9_15")
show("without 9, 16", "without_9_16")

# %% [markdown]
# ## Table 3: the information with and without case 36
#
# Leaving out case 36 lowers the residual variance, and so about doubles the determinant for the
# fixed effects and triples that for the random effects. Ours are 3% to 8% below the printed ones.

# %%
ours = determinants.xs("estimate", axis=1, level=1)[["full", "without 36"]]
theirs = published("boston_information", index="effects").set_axis(ours.columns, axis=1)
both = pd.concat({"ours": ours.set_axis(theirs.index), "printed": theirs})
both["ratio"] = both["without 36"] / both["full"]
print(both.swaplevel().sort_index().to_string(float_format="{:.3g}".format))

# %% [markdown]
# ## Figures 1 to 3: the fixed effects
#
# `method="approx"` selects the paper's closed forms.
#
# | Figure | The paper finds | Here |
# |---|---|---|
# | 1. Cook's distance | Cases 9 and 15 lead | The same, with 9 far ahead |
# | 2. Welsch's distance | Much the same picture as figure 1 | The same two lead |
# | 3. Change in the information | Case 36 leads | The same |

# %%
influence = results.influence(method="approx")
_, axes = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
for number, ax, measure in zip((1, 2, 3), axes, ["cooks_beta", "welsch_beta", "cov_trace"]):
    influence.plot_index(measure, n_labels=3, ax=ax)
    ax.set_title(f"Figure {number}")

# %% [markdown]
# ## Figures 4 to 6: the random effects
#
# The paper's figure 6 plots the distance of `cfir2_ranef` from q = 15. Ours keeps the direction.
#
# | Figure | The paper finds | Here |
# |---|---|---|
# | 4. Cook's distance | Cases 9, 16 and 36 lead | The same |
# | 5. Welsch's distance | Much the same picture as figure 4 | The same three lead |
# | 6. Change in the information | Case 36 leads | The same |

# %%
_, axes = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
for number, ax, measure in zip((4, 5, 6), axes, ["cooks_ranef", "welsch_ranef", "cfir2_ranef"]):
    influence.plot_index(measure, n_labels=3, ax=ax)
    ax.set_title(f"Figure {number}")

# %% [markdown]
# ## Figures 7 and 8: outliers
#
# From both figures the paper concludes that case 36 is an outlier. It stands out in ours too. But
# it is the largest of 132 residuals, and once that is allowed for **it is not significant**.

# %%
_, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
influence.plot_index("score_test", n_labels=3, ax=axes[0])
influence.plot_leverage_resid2(n_labels=3, ax=axes[1])
axes[0].set_title("Figure 7")
axes[1].set_title("Figure 8")
print(results.outlier_test(order=True).head(3).round(4))

# %% [markdown]
# ## Liu's estimator (table 4 of Borhani et al.)
#
# The paper does not give its d either. Liu's rule chooses 0.9978, which shrinks more than the
# printed column does; **0.9995 was found by matching**. As the two ordinary fits differ slightly,
# the shift from the ordinary fit to Liu's is the fairer comparison.

# %%
liu = model.fit_liu(0.9995, standardize=False)
ours = pd.DataFrame(
    {"ordinary": estimates["full", "estimate"], "Liu": [*liu.params, *liu.vcomp, liu.scale]}
)
theirs = printed[["full_5_digits", "liu_5_digits"]].set_axis(ours.columns, axis=1)
beside(ours.eval("shift = Liu - ordinary"), theirs.eval("shift = Liu - ordinary"), digits=5)
print(f"\nLiu's rule: d = {model.fit_liu(standardize=False).d:.4f}")
print(f"Condition number: {results.condition_number:.1f} (printed 611.6)")

# %% [markdown]
# Borhani et al. name case 36 on the score test, 9 on the fixed effects, and 9, 16 and 36 on the
# random effects, as we do. On the fitted values they name 9, 15 and 16, where **we have case 17
# just ahead of 16**.

# %%
measures = ["score_test", "cooks_beta", "cooks_ranef", "cooks_conditional"]
for name, values in liu.influence(method="approx").summary_frame(measures).items():
    print(f"{name:18}", values.nlargest(4).round(2).to_dict())

# %% [markdown]
# ## The same data with this package's defaults
#
# The defaults are sandwich standard errors and exact deletion. NOXSQ has a reliability of 0.99, so
# here they change little; with [a larger error](choosing_the_error.md) they matter. Whole districts
# can be deleted too, which neither paper does: Beacon Hill then fails the outlier test.

# %%
default = model.fit()
print(default.influence().summary(top=5))
print(default.influence(by="district").summary(top=3))
default.plot_diagnostics()
