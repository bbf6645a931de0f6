"""Other packages' fits by maximum likelihood, up to standard errors. Each gives its log-likelihood.

Imports are inside the functions, so that they stay out of our own peak memory.
"""

import re
import subprocess
import tempfile
import warnings
from functools import partial
from importlib import import_module
from pathlib import Path


def with_factors(formula, data):
    """The groups as categories of text, as most peers want them. This is not timed."""
    names = re.findall(r"\w+", " ".join(re.findall(r"\|([^)|]*)\)", formula)))
    return data.assign(**{name: data[name].astype(str).astype("category") for name in names})


def _glmm(module, formula, data, reml=False):
    return module.fit(data, formula, reml=reml, satterthwaite=False).loglik


def _mixedlm(module, formula, data):
    results = module.lmer(formula, data, REML=False)
    results.vcov()
    return float(results.logLik())


def _lme_python(module, formula, data):
    return module.lmer(formula, data, reml=False).log_likelihood


def _like_statsmodels(module, formula, data):
    parts = re.fullmatch(r"([^(]*) \+ \(([^|]*)\|(\w+)\)", formula)
    if parts is None:
        raise ValueError("It takes one grouping factor.")
    results = module.mixedlm(parts[1], data, groups=parts[3], re_formula=parts[2]).fit(reml=False)
    results.cov_params()
    return results.llf


PEERS = {
    "glmm": ("glmm", _glmm),
    "mixedlm": ("mixedlm", _mixedlm),
    "lme-python": ("lme_python", _lme_python),
    "mixedlm-rs": ("mixedlm_rs", _like_statsmodels),
    "statsmodels": ("statsmodels.formula.api", _like_statsmodels),
}
PREFER_NUMBERS = ("mixedlm-rs", "statsmodels")  # are several times slower with groups as text


def fit_peer(name, formula, data, **options):
    module, function = PEERS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return float(function(import_module(module), formula, data, **options))
        except KeyboardInterrupt:
            raise
        except BaseException as error:  # a panic in Rust would otherwise pass for a time-out
            raise RuntimeError(f"{name}: {error}") from None


def time_lme4(task, formula, data, limit):
    """Median seconds and the log-likelihood. R's start and its reading add to the limit."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(file := Path(folder, "data.csv"), index=False)
        command = ["Rscript", Path(__file__).with_name("peers.R"), task, formula, file]
        run = partial(subprocess.check_output, timeout=limit + 5 + 5e-6 * len(data))
        seconds, likelihood = map(float, run(command).split())
    return seconds, likelihood
