"""Freeze files of the current format, with what their fits gave before being saved.

Run ``python -m tests.storage.freeze`` once for each new version of the format. Frozen files stand
for those that users hold, so they are never written again.
"""

import json
from pathlib import Path

import numpy as np

from lmmediag import GeneralizedMixedMEModel, MixedMEModel
from lmmediag.storage.archive import VERSION
from tests.families import FAMILIES, table
from tests.storage.samples import fit, sample, with_awkward_columns

FROZEN = Path(__file__).parent / "frozen"
KNOTS = [2.0, 3.5]
WITHOUT_GROUPS = ("glm", "linear", "nonlinear", "simultaneous")


def squash(x):
    return x / (1 + x)


def fits():
    data = sample()
    model = MixedMEModel.from_formula("y ~ w + me(x, reliability=0.9) + (1|g)", data)
    exog = data[["w", "x"]].assign(const=1.0)
    paired = data.assign(w2=data.w + data.x2 - data.x3)
    smooth = "y ~ bs(w, knots=KNOTS) + scale(z) + poly(se, 2) + np.abs(x) + squash(w) + (1|g)"

    return {
        "slopes": fit("y ~ w + me(x, sd=se) + (w|g)", reml=True, ddf="satterthwaite"),
        "crossed": fit(
            "y ~ me(replicates(x, x2, x3)):half + C(arm, Sum) + offset(w) + (1|g/half) + (1|h)"
        ),
        "shared": fit("y ~ . - x2 - x3 - se + me(z, var=0.01, by=g) + (1|g)", data),
        "liu": model.fit_liu(),
        "ridge": model.fit_ridge(0.5, standardize=False),
        "arrays": MixedMEModel(data.y, exog, data.g, me_cov={"x": 0.04}).fit(),
        "refit": MixedMEModel.from_formula(smooth, data).fit().refit([1, 2, 3]),
        "aliased": fit("y ~ arm * half + (1|g)", data[(data.arm != "hi") | data.half]),
        "paired": fit("y ~ me(replicates(x, x2, x3)) + me(replicates(w, w2)) + (1|g)", paired),
        "weighted": MixedMEModel.from_formula(
            "y ~ arm + me(x, sd=se) + (1|g)", data, weights="w"
        ).fit(reml=True, ddf="kenward-roger"),
        "calibrated": MixedMEModel.from_formula(
            "y ~ w + me(x, sd=se) + (me(x, sd=se)|g)", data
        ).fit_calibrated(),
        "cluster": model.fit(cov_type="cluster", cluster="h"),
        "binomial": GeneralizedMixedMEModel.from_formula(
            "cbind(h, 6 - h) ~ w + me(x, sd=se) + (1|g)", data, family="binomial", link="probit"
        ).fit(n_agq=5),
        "poisson": GeneralizedMixedMEModel.from_formula(
            "round(abs(y)) ~ offset(log(w)) + me(x, sd=se) + (1|g)", data, family="poisson"
        ).fit(),
        **{name: FAMILIES[name](table()) for name in WITHOUT_GROUPS},
        "dtypes": fit("y ~ w + arm", with_awkward_columns(data)),
    }


def figures(results):
    if not hasattr(results, "cov_re"):
        values = {"params": results.params, "bse": results.bse, "refit": results.refit([10]).params}
        values["predict"] = results.predict(table(1)).iloc[1:9]
        return {name: np.ravel(value).tolist() for name, value in values.items()}
    new = results._record.design.data.iloc[::7]
    influence = results.influence("g")
    by_group = influence.cooks_beta if hasattr(influence, "cooks_beta") else influence.cooks_gamma
    groups = {} if results.model.formula else {"groups": new["g"]}
    values = {
        "params": results.params,
        "bse": results.bse,
        "cov_re": results.cov_re,
        "scale": getattr(results, "scale", 1.0),
        "llf": results.llf,
        "predict": results.predict(new.assign(w=new["w"] * 0.9 + 0.3), **groups),
        "cooks_distance": results.influence().cooks_distance[0].iloc[:5],
        "group_cooks_beta": by_group.iloc[:5],
        "outlier_p": results.outlier_test()["unadj_p"].iloc[:5],
        "refit": results.refit([10]).params,
    }
    return {name: np.ravel(value).tolist() for name, value in values.items()}


if __name__ == "__main__":
    folder, expected = FROZEN / f"v{VERSION}", {}
    folder.mkdir(parents=True)
    for name, results in fits().items():
        expected[name] = {"names": list(map(str, results.params.index)), **figures(results)}
        results.save(folder / f"{name}.lmmediag")
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
