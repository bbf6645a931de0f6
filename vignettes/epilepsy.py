# %% [markdown]
# # Seizure counts, with a noisy baseline
#
# In a trial of progabide, 59 people with epilepsy counted their seizures for eight weeks before
# treatment, and then in four fortnights on the drug or a placebo (Thall and Vail 1990, as
# distributed in R's MASS). Does the drug lower the rate?
#
# The usual analysis adjusts for the log of the baseline count. But that count is itself a noisy
# reading of a person's usual rate: the log of a Poisson count has a variance of about one over the
# count. It was read once for each person, hence `by=subject`.

# %%
from pathlib import Path

from lmmediag import GeneralizedMixedMEModel, read_table

data = read_table(Path(__file__).with_name("data") / "epilepsy.csv")
baseline = "me(log(baseline), var=1 / baseline, by=subject, name='usual')"
formula = f"seizures ~ {baseline} + arm + log(age) + period + (1|subject)"
res = GeneralizedMixedMEModel.from_formula(formula, data, family="poisson").fit()
print(res.compare_naive().round(3).to_string())
print(res.check())

# %% [markdown]
# Corrected, the baseline's slope rises, and less of the difference between people is left to
# chance. The counts also vary more from one fortnight to the next than a Poisson model allows. An
# effect for each row deals with that.

# %%
data["visit"] = range(len(data))
res = GeneralizedMixedMEModel.from_formula(f"{formula} + (1|visit)", data, family="poisson").fit()
print(res.summary())
print(res.marginal_means("arm").pairs().round(3).to_string())

# %% [markdown]
# ## Who drives it?
#
# Each person is left out in turn, in one step and by refitting.

# %%
step, refit = (res.influence("subject", method) for method in ("approx", "refit"))
print(step.summary(top=4))
changes = step.dfbetas["arm[T.progabide]"].to_frame("one step")
changes["refit"] = refit.dfbetas["arm[T.progabide]"]
print(changes.loc[changes["refit"].abs().nlargest(4).index].round(3))
res.plot_diagnostics()

# %% [markdown]
# Patient 49, whose counts are far above everyone else's, moves the coefficients most. One step is
# close to the refit.
#
# ## What does the conclusion rest on?
#
# Progabide lowers the rate by about a quarter, but the interval reaches 1. Nobody is flagged as an
# outlier, and the direction of the effect takes several people to reverse.

# %%
print(res.outlier_test(by="subject", stepwise=True, order=True).head(3).round(4))
print(res.fragility("arm[T.progabide]", "sign", by="subject").dropped.tolist())
