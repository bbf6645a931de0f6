# %% [markdown]
# # Ultrasound in sandstone: a curve with error on both axes
#
# Frisillo and Stewart measured the speed of ultrasound through sandstone at twelve levels of gas
# saturation. Both are read with error, taken to be of equal variance. This repeats chapter 4 of
# the thesis on influence in measurement error models, with its figures beside ours.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _published import beside, published

from lmmediag import NonlinearMEModel, datasets


def printed(table):
    return published(f"thesis_table_4_{table}", index="case")


model = NonlinearMEModel.from_formula(
    "wave_velocity ~ b1 + b2 * (exp(b3 * gas_saturation) - 1)^2",
    datasets.load_ultrasonic(),
    start={"b1": 1260, "b2": -50, "b3": -0.1},
    error_ratio={"wave_velocity": 1, "gas_saturation": 1},
)
# The thesis makes no correction for the curve's bend. The summary repeats the warning.
warnings.filterwarnings("ignore", "The curve bends")
results = model.fit()
print(results.summary())
results.plot_fit()

# %% [markdown]
# ## Residuals and leverage (table 4.1)
#
# The thesis evaluated its tables at rounded estimates, which accounts for the small differences.
# No residual stands out. Case 12, alone at full saturation, passes the leverage guide 2p/n = 0.5.
# The residual curvature is small, so the two leverages nearly agree.

# %%
influence = results.influence(method="refit")
measures = ["resid", "resid_standardized", "tangent_leverage", "jacobian_leverage"]
beside(influence.summary_frame(measures), printed(1))
print(f"Residual curvature: {influence.residual_curvature:.3f} (printed 0.085)")

# %% [markdown]
# ## Deletion (table 4.2)
#
# The influence functions agree. **The three distances do not**: the printed D1 is 0.09 or more
# for cases 3, 4, 5 and 11, which hardly move the fit, so those refits were probably inexact. The
# conclusion stands: case 12 alone passes the guide value of 0.79.

# %%
beside(influence.influence_function, printed(2).filter(like="IF"), digits=4)
beside(influence.summary_frame(["d1", "d2", "d3"]), printed(2)[["D1", "D2", "D3"]])
print(pd.DataFrame({"all": results.params, "without 12": results.refit(drop=12).params}).round(4))
influence.plot_index("d2")

# %% [markdown]
# ## Local influence (table 4.3)
#
# Small changes in the responses act through the two ends of the curve, and small changes in
# saturation through its steep middle. A direction's sign is arbitrary, and is matched here.

# %%
figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
for scheme, ax in zip(["response", "covariate", "case_weight"], axes):
    local = results.local_influence(scheme)
    theirs = printed(3).filter(like=scheme)
    ours = local.summary_frame()[["dmax", "local_distance"]]
    print(f"\nPerturbing {scheme}")
    beside(ours * [np.sign(local.dmax @ theirs.iloc[:, 0]), 1], theirs, digits=4)
    local.plot(n_labels=3, ax=ax)
    ax.set_title(scheme)

# %% [markdown]
# ## The error covariance
#
# The thesis prints the direction (−0.342, 0.135, 0.930), and concludes that the saturation's
# variance matters most. That cannot be: multiplying both variances by one number leaves the fit
# unchanged, so raising one is the same as lowering the other.

# %%
print(results.local_influence("error_covariance").summary_frame().round(3))
