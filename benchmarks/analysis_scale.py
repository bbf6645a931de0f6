"""Time each step after a fit at 100,000 and 1,000,000 rows, to show that it is linear in them.

python benchmarks/analysis_scale.py
"""

import time

import matplotlib.pyplot as plt
import numpy as np
from measuring import describe_machine, print_table
from workloads import grouped

from lmmediag import MixedMEModel, compare

FORMULA = "y ~ me(x1, var=0.1) + x2 + arm * sex + (x2|g)"


def seconds_at(n_rows):
    data, seconds = grouped(n_rows, n_rows // 20, slopes=True), {}
    data["arm"], data["sex"] = (data["g"] % 3).astype("category"), data["x3"] > 0
    data["w"] = np.random.default_rng(0).uniform(0.5, 2, n_rows)

    def timed(name, step):
        start = time.perf_counter()
        result = step()
        seconds[name] = time.perf_counter() - start
        return result

    model = MixedMEModel.from_formula(FORMULA, data, weights="w")
    res = timed("Weighted fit", model.fit)
    small = timed("`update()`", lambda: res.update(". ~ . - arm:sex"))
    simple = res.update(". ~ . - (x2|g) + (1|g)")
    steps = {
        "`anova()`, with the sandwich": res.anova,
        "Kenward-Roger fit and `anova()`": lambda: model.fit(
            reml=True, ddf="kenward-roger"
        ).anova(),
        "`get_prediction()`, every row": lambda: res.get_prediction(data).summary_frame(),
        "`marginal_means().pairs()`": lambda: res.marginal_means("arm", by="sex").pairs(),
        "`compare()`, Wald": lambda: compare(small, res),
        "`compare()`, 19 bootstrap draws": lambda: compare(simple, res, n_boot=19, seed=0),
        "R² and ICC": lambda: (res.rsquared_marginal, res.icc),
        "`simulate(10)`": lambda: res.simulate(10, seed=0),
        "`random_effects_cov`": lambda: res.random_effects_cov[0],
        "`plot_ranef()`": lambda: res.plot_ranef().canvas.draw(),
        "`plot_effect()`": lambda: res.plot_effect("x1").canvas.draw(),
    }
    for name, step in steps.items():
        timed(name, step)
    plt.close("all")
    return seconds


if __name__ == "__main__":
    plt.switch_backend("agg")
    print(describe_machine())
    _, small, large = map(seconds_at, (2000, 10**5, 10**6))  # the first pays for imports
    rows = ([name, f"{small[name]:.2g}", f"{large[name]:.2g}"] for name in small)
    print_table(["seconds", "100,000 rows", "1,000,000 rows"], rows)
