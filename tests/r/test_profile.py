"""Profile intervals and models with aliased columns, against live lme4."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmediag import MixedMEModel
from tests.mixed import cases
from tests.r.rscript import run_r

PROFILED = [
    "y ~ x + (1|g)",
    "y ~ x + (1|g) + (1|site)",
    "y ~ x + w + (w|g)",
    "y ~ x + (1|top) + (1|g) + (0 + z|g)",
    "z ~ x + (1|h)",
]
ALIASED = [
    "y ~ arm/cell + (1|g)",
    "y ~ x * arm * gapped + (1|g)",
    "y ~ gapped * arm + (w|g)",
    "y ~ factor(h) + x + (1|h) + (1|g)",
    "y ~ 1|g",
    "y ~ w|g",
]
SCRIPT = """
suppressMessages(library(lme4))
data <- read.csv("data.csv")
fit <- function(text) suppressMessages(suppressWarnings(lmer(as.formula(text), data)))
limits <- function(text) {
  found <- suppressWarnings(confint(profile(fit(text), "theta_", delta = 0.15, signames = FALSE)))
  setNames(asplit(unname(found), 1), rownames(found))
}
summarize <- function(text) list(llf = c(logLik(fit(text))), terms = names(fixef(fit(text))))
texts <- jsonlite::read_json("formulas.json", simplifyVector = TRUE)
cat(jsonlite::toJSON(c(sapply(texts$profiled, limits, simplify = FALSE),
                       sapply(texts$aliased, summarize, simplify = FALSE)), digits = NA))
"""
DATA = cases.table().assign(arm=lambda d: np.where(d.g % 2, "trt", "ctl"))
DATA = DATA.assign(cell=DATA.arm + DATA.f, gapped=DATA.f.mask(DATA.arm + DATA.f == "trta", "b"))
pytestmark = pytest.mark.xdist_group("profile")


@pytest.fixture(scope="module")
def lme4(tmp_path_factory):
    folder = tmp_path_factory.mktemp("profile")
    DATA.to_csv(folder / "data.csv", index=False)
    (folder / "formulas.json").write_text(json.dumps({"profiled": PROFILED, "aliased": ALIASED}))
    (folder / "script.R").write_text(SCRIPT)
    return json.loads(run_r("script.R", packages=["lme4", "jsonlite"], cwd=folder))


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("formula", PROFILED)
def test_profile_limits_are_those_of_confint(lme4, formula, reml):
    table = MixedMEModel.from_formula(formula, DATA).fit(reml=reml).variance_table(method="profile")
    for name, limits in pd.DataFrame(lme4[formula]).items():
        if name.startswith("cor_"):
            ours = table.iloc[-1, 2:]
        else:
            row = name.replace("sigma", "Residual").removeprefix("sd_").removeprefix("(Intercept)|")
            ours = np.sqrt(table.loc[row, ["lower", "upper"]])
        assert_allclose(ours, limits, rtol=1e-3, atol=1e-3)  # lme4 interpolates a spline


@pytest.mark.parametrize("formula", ALIASED)
def test_the_same_columns_are_dropped_as_by_lmer(lme4, formula):
    results = MixedMEModel.from_formula(formula, DATA).fit(reml=True)
    assert results.tidy(effects="fixed")["term"].tolist() == lme4[formula]["terms"]
    assert_allclose(results.llf, lme4[formula]["llf"][0], atol=1e-5)
