# %% [markdown]
# # The UK economy, 1956–1981: influence in a system with lags
#
# A small model from Pokorny (1987): consumption depends on income and on last year's consumption,
# investment on last year's income and the lending rate, and income is their sum with government
# spending. This repeats chapter 2 of the thesis on influence in simultaneous equations, with its
# figures beside ours.

# %%
import numpy as np
import pandas as pd
from _published import beside, published

from lmmediag import SimultaneousModel, datasets

printed = {k: published(f"thesis_table_2_{k}", index=0) for k in (1, 2, 3, 4)}

model = SimultaneousModel.from_formula(
    [
        "consumption ~ lag(consumption) + national_income",
        "investment ~ lag(national_income) + minimum_lending_rate",
    ],
    datasets.load_uk_economy(),
    identities="national_income = consumption + investment + government_expenditure",
)
results = model.fit()
print(results.summary())

# %% [markdown]
# ## Three estimators (table 2.1)
#
# OLS and 2SLS agree to the last digit. The printed FIML fit seems to have stopped just short of
# the maximum. The printed likelihoods all carry a constant that is 22.954 too large.

# %%
for method, column in [("ols", "ols"), ("2sls", "tsls"), ("fiml", "fiml")]:
    fit = model.fit(method=method)
    ours = pd.DataFrame({"estimate": fit.params, "se": fit.bse})
    theirs = printed[1][[column, f"{column}_se"]]
    print(f"\n{method.upper()}: -L = {-fit.llf:.3f} (printed {theirs.iloc[-1, 0]})")
    beside(ours, theirs[:-1].set_axis(ours.index))

# %% [markdown]
# ## Residuals and leverage (table 2.2)
#
# Investment in 1981 is the clear outlier, and 1978 and 1980 have the most leverage on
# consumption.

# %%
influence = results.influence(deletion="missing")
print("Studentized residuals")
beside(influence.resid_studentized_internal, printed[2].filter(like="studentized"))
print("\nLeverage")
beside(influence.leverage, printed[2].filter(like="leverage"))
results.plot_diagnostics()

# %% [markdown]
# ## Deleting a year (tables 2.2 and 2.3)
#
# Dropping the row for 1980 changes almost nothing (`d1`), because its values stay in the next row
# as lags. Dropping both rows (`d2`), or treating the year's values as missing (`d3`, `d4`), shows
# it to be the most influential year.
#
# D1 and D2 reproduce. **D3, D4 and the DFBETAS do not**, though they name the same year. The
# printed DFBETAS of the intercepts are nearly the same in every year, which suggests that those
# fits had not converged. The thesis subtracts the other way round, so its signs are reversed
# below; the two slopes of consumption then nearly agree.

# %%
beside(influence.summary_frame(["d1", "d2", "d3", "d4"]), printed[2][["D1", "D2", "D3", "D4"]])
print("\nDFBETAS for 1980")
dfbetas = {"ours": influence.dfbetas.loc[1980], "printed": -printed[3].loc[1980].to_numpy()}
print(pd.DataFrame(dfbetas).round(3))
influence.plot_index("d3")

# %% [markdown]
# If the values estimated for a missing year must still add up to its income, given its government
# spending, much of the year survives and 1980 no longer stands out.

# %%
print(results.influence(keep_identities=True).d3.nlargest(3).round(3))

# %% [markdown]
# ## Local influence (table 2.4)
#
# The four unique directions reproduce, with their arbitrary signs matched.

# %%
variables = {
    "minimum_lending_rate": "minimum_lending_rate",
    "lagged_consumption": "lag(consumption)",
    "lagged_national_income": "lag(national_income)",
}
directions = pd.DataFrame(
    {
        name: results.local_influence("predetermined", variable=v).dmax
        for name, v in variables.items()
    }
).assign(case_weight=results.local_influence("case_weight").dmax)
theirs = printed[4][list(directions)]
beside(directions * np.sign((directions * theirs).sum()), theirs, digits=2)

# %% [markdown]
# For the endogenous variables the greatest curvature is reached in several directions, so the
# printed columns are each one choice among many. Total local influence is unique.

# %%
for variable in model.endog_names:
    local = results.local_influence("endogenous", variable=variable)
    years = local.total.nlargest(3).index.tolist()
    print(f"{variable}: {local.multiplicity} directions; largest totals in {years}")
