# %% [markdown]
# # A diet study with replicates
#
# Thirty clinics in three regions measure blood pressure in 480 people, who record their sodium
# intake on two or three days. A day says little about usual intake. How much does sodium raise
# pressure, and do the regions differ once it is allowed for?
#
# **The data are simulated**, by `vignettes/data/make.py`: pressure rises by 4 for each gram, and
# the regions differ only in how much sodium they eat.

# %%
from pathlib import Path

from maketables import ETable

from lmmediag import MixedMEModel, compare, read_table

data = read_table(Path(__file__).with_name("data") / "diet.csv")
formula = "pressure ~ me(replicates(day1, day2, day3), name='sodium') + age + region + (1|clinic)"
res = MixedMEModel.from_formula(formula, data).fit(reml=True, ddf="satterthwaite")
print(res.summary())

# %% [markdown]
# The spread between a person's days gives the error. The usual analysis takes their mean as exact.

# %%
data["sodium"] = data[["day1", "day2", "day3"]].mean(axis=1)
usual = MixedMEModel.from_formula("pressure ~ sodium + age + region + (1|clinic)", data)
naive = usual.fit(reml=True, ddf="satterthwaite")
for fit in (naive, res):
    print(fit.marginal_means("region").pairs().round(3).to_string())

# %% [markdown]
# The first table is the usual analysis. It understates the effect of sodium, and credits the rest
# to the region that eats most.
#
# Is the slope the same in every region? Under error, `compare` uses a Wald test for fixed terms.

# %%
table = compare(res, res.update(". ~ . + me(sodium):region"))
print(table[["npar", "statistic", "df", "pvalue", "test"]].reset_index(drop=True).round(3))

# %% [markdown]
# ## The table and the figure

# %%
shown = ["var(clinic)", "var(Residual)", "r2_marginal", "icc", "N"]
table = ETable([naive, res], model_heads=["Usual", "Corrected"], model_stats=shown)
print(table.df.droplevel(0).map(lambda cell: cell.replace("\n", "")).to_string())
res.plot_effect("sodium")
