# %% [markdown]
# # Aerosols and metallic oxide: influence without measurement error
#
# With no `me()` term the model is the ordinary linear mixed model, whose deletion diagnostics
# Zewotir and Galpin (2005) give. This page sets their tables 5.2, 5.4 and 5.5 beside ours.
#
# Both data sets are mended, since the printed data do not give the printed results. Their table
# 5.1 swaps the two manufacturers under aerosol 2, and their table 5.3 has 3.7 for one reading of
# 3.5.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _published import beside, published

from lmmediag import MixedMEModel, datasets

ratios = published("variance_ratios", index="data")

# %% [markdown]
# ## Aerosols: table 5.2
#
# Two aerosols were passed through three filters from each of two manufacturers, three times each.
# The table gives the ratio of the filter variance to the residual variance, refitted without each
# of three cases.

# %%
aerosol = MixedMEModel.from_formula(
    "penetration ~ C(aerosol) + C(manufacturer) + (1|manufacturer:filter)", datasets.load_aerosol()
).fit()
drops = {"all cases": [], "without 33": 33, "without 31": 31, "without 14": 14}
fits = {name: aerosol.refit(drop) for name, drop in drops.items()}
ours = pd.Series({name: fit.vcomp.iloc[0] / fit.scale for name, fit in fits.items()})
beside(ours.to_frame("ratio"), ratios.loc["aerosol", ["ratio"]], digits=6)

# %% [markdown]
# The paper's index plots put cases 33, 31 and 14 first for the variance ratio, and 14 and then 13
# for the fixed effects, the random effects and the likelihood. So do ours, with its closed forms.

# %%
influence = aerosol.influence(method="approx")
measures = ["cooks_gamma", "cooks_beta", "cooks_ranef_prior", "likelihood_distance"]
_, axes = plt.subplots(2, 2, figsize=(9, 5.5), layout="constrained")
for ax, measure in zip(axes.flat, measures):
    influence.plot_index(measure, n_labels=3, ax=ax)

# %% [markdown]
# ## Metallic oxide: table 5.5
#
# From each of 31 lots of two types, two samples were drawn, and each went to two chemists, who
# analysed it twice. Cases 191 and 192 are one chemist's pair of readings, 0.2 and −1.0; the paper
# calls them (2,6,2,2,1) and (2,6,2,2,2). The ratios agree to 0.003.

# %%
data = datasets.load_metallic_oxide()
oxide = MixedMEModel.from_formula(
    "metal ~ C(type) + (1|type:lot) + (1|type:lot:sample) + (1|type:lot:sample:chemist)", data
).fit()
drops = {"all cases": [], "without 191": 191, "without 192": 192}
fits = {name: oxide.refit(drop) for name, drop in drops.items()}
ours = pd.DataFrame({name: fit.vcomp / fit.scale for name, fit in fits.items()})
theirs = ratios.loc["metallic_oxide", "ratio"].to_numpy().reshape(3, 3).T
beside(ours, pd.DataFrame(theirs), digits=4)

# %% [markdown]
# ## Table 5.4: the five most influential cases
#
# Three measures compare directly, and agree to the printed digits but for the last two values of
# CD(u). Those look like slips in copying: the fourth repeats the third, and the fifth is our
# fourth.

# %%
influence = oxide.influence(method="approx")
printed = published("zewotir_galpin_table_5_4", index="measure")


def top_five(values, measure):
    top = values.nlargest(5)
    ours = pd.DataFrame({"case": top.index, measure: top.to_numpy()}, index=range(1, 6))
    beside(ours, printed.loc[measure, ["case", "value"]], digits=5)


top_five(influence.andrews_pregibon, "AP")
top_five(influence.likelihood_distance, "LD")
top_five(influence.cooks_ranef_prior, "CD_u")

# %% [markdown]
# Three more depend on the number of fixed effects, p. The model has two, but the printed values
# count three, as if the intercept and both types each had one. The printed CW also leaves out the
# ratio of F quantiles in its definition. **Our measures use p = 2**; converted as below, they give
# the printed figures.

# %%
scale_ratio = influence.scale_not_obsi / oxide.scale
variance_ratio = influence.cfir1_beta * scale_ratio  # one more power, for p = 3
top_five(influence.cooks_beta / 3, "CD_beta")
top_five((variance_ratio - 1).abs(), "abs_CR_minus_1")
top_five(np.log(variance_ratio).abs() / 2, "abs_CW")

# %% [markdown]
# **CD(γ) does not reproduce.** Ours are 4% to 8% smaller, for the same five cases and with the
# same one far ahead.

# %%
top_five(influence.cooks_gamma, "CD_gamma")

# %% [markdown]
# ## How good is one step?
#
# CD(γ) rests on one scoring step towards the ratios without the case. The paper's step
# (`"approx"`) treats the residual variance as known. The default (`"exact"`) allows for its being
# estimated, and comes much closer to the change that a refit finds.

# %%
full = oxide.vcomp / oxide.scale
changes = {
    method: oxide.influence([[191]], method).gamma_not_obsi.iloc[0] - full
    for method in ("approx", "exact", "refit")
}
print(pd.DataFrame(changes).round(3))

# %% [markdown]
# ## Whole lots
#
# The paper deletes single readings. Two lots of type 2, the sixth and seventh, lie far below all
# the others. Their random effects absorb the shift, so it takes deleting whole lots to show it.

# %%
lots = oxide.influence(by="type:lot")
print(lots.summary(top=4))
_, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
lots.plot_index("cooks_beta", n_labels=2, ax=axes[0])
oxide.plot_ranef_qq("type:lot", n_labels=2, ax=axes[1])
