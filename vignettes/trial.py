# %% [markdown]
# # A repeated-measures trial
#
# Sixty patients take a placebo, a low dose or a high dose, and are scored at five visits. Some
# leave early. Does the score fall faster on the drug? No covariate has error here, so this is an
# ordinary mixed model, from a file to a table and a figure.
#
# **The data are simulated**, by `vignettes/data/make.py`: scores fall by 0.3, 0.6 and 1.0 a week.

# %%
from pathlib import Path

from maketables import ETable

from lmmediag import MixedMEModel, compare, read_table

data = read_table(Path(__file__).with_name("data") / "trial.csv")
data["arm"] = data["arm"].astype("category").cat.reorder_categories(["placebo", "low", "high"])
model = MixedMEModel.from_formula("score ~ arm * week + age + (week|patient)", data)
res = model.fit(reml=True, ddf="kenward-roger")
print(res.anova().round(4))

# %% [markdown]
# `arm:week` is the treatment effect. `arm` compares the arms at week 0, before any treatment.
#
# Does each patient need a slope of their own? `compare` refits by maximum likelihood, and allows
# for a variance being zero under the simpler model.

# %%
intercepts = res.update(". ~ . - (week|patient) + (1|patient)")
print(compare(intercepts, res).reset_index(drop=True).round(4).to_string())

# %% [markdown]
# They do. Next come the weekly change in each arm, and the differences at the last visit with
# Tukey's adjustment.

# %%
print(res.marginal_means("arm", slope_of="week").summary_frame().round(3))
print(res.marginal_means("arm", at={"week": 12}).pairs().round(3).to_string())

# %% [markdown]
# A new patient is far less predictable than the mean of an arm.

# %%
new = {"arm": ["high"], "week": [12], "age": [50]}
print(res.get_prediction(new, random=False).summary_frame().round(1).to_string())

# %% [markdown]
# ## The table and the figure
#
# The table's `save()` writes it as LaTeX, Word or HTML. The second model lacks the slopes, which
# makes the treatment effects look more precise than they are.

# %%
print(
    ETable([res, intercepts]).df.droplevel(0).map(lambda cell: cell.replace("\n", "")).to_string()
)
res.plot_effect("week", by="arm")
res.plot_ranef("week|patient")
