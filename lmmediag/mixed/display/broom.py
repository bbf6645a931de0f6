"""A mixed model's results in the layouts of R's broom.mixed."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import combinations_with_replacement
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.base.wald import critical_values
from lmmediag.exceptions import LmmediagError
from lmmediag.formula import r_names
from lmmediag.mixed.core.residuals import scaled_residuals
from lmmediag.mixed.core.uncertainty.effects import effect_errors
from lmmediag.mixed.inference.prediction import predict
from lmmediag.mixed.record import FitRecord
from lmmediag.support.arrays import FloatArray
from lmmediag.support.options import check_choice, check_flags

_EFFECTS = ("fixed", "ran_pars", "ran_vals", "ran_coefs")
_LABELS = ("effect", "group", "level", "term")
_NUMBERS = ("estimate", "std.error", "statistic", "df", "p.value", "conf.low", "conf.high")


def tidy(record: FitRecord, effects: Any, conf_int: bool, conf_level: float) -> pd.DataFrame:
    """The table of `MixedMEResults.tidy`."""
    chosen = list(effects) if pd.api.types.is_list_like(effects) else [effects]
    for effect in chosen or [effects]:
        check_choice("kind of effect", effect, _EFFECTS)
    if not isinstance(conf_level, Real) or not 0 < conf_level < 1:
        raise LmmediagError(
            f"conf_level must lie between 0 and 1, such as 0.95; got {conf_level!r}."
        )
    check_flags(conf_int=conf_int)
    alpha = 1 - conf_level
    makers = {
        "fixed": lambda: _tidy_fixed(record, alpha),
        "ran_pars": lambda: _tidy_variances(record),
        "ran_vals": lambda: _tidy_effects(record, alpha),
        "ran_coefs": lambda: _tidy_coefficients(record),
    }
    tables = [make().assign(effect=name) for name, make in makers.items() if name in chosen]
    present = {name for table in tables for name in table} - {"conf.low", "conf.high"}
    present |= {"conf.low", "conf.high"} if conf_int else set()
    table = pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)
    return table.reindex(columns=[name for name in _LABELS + _NUMBERS if name in present])


def _tidy_fixed(record: FitRecord, alpha: float) -> pd.DataFrame:
    limits = record.coefficients.conf_int(alpha)
    columns = {
        "estimate": record.params,
        "std.error": record.coefficients.bse,
        "statistic": record.coefficients.tvalues,
    }
    if record.coefficients.df is not None:
        columns["df"] = record.coefficients.df
    if record.coefficients.df is not None or record.design.link:
        columns["p.value"] = record.coefficients.pvalues
    columns |= {"conf.low": limits[0], "conf.high": limits[1]}
    return pd.DataFrame(columns).assign(term=r_names.fixed_names(record.design))


def _tidy_variances(record: FitRecord) -> pd.DataFrame:
    terms, covariance = r_names.random_terms(record.design), record.cov_re.to_numpy()
    starts = np.cumsum([0, *(len(term.columns) for term in record.design.random)])
    sd, rows = np.sqrt(covariance.diagonal()), []
    for term, group in zip(terms, r_names.variance_groups(terms)):
        columns = enumerate(term.columns, starts[term.position])
        for (i, first), (j, second) in combinations_with_replacement(columns, 2):
            if i == j:
                rows.append((group, f"sd__{first}", sd[i]))
            else:
                ratio = covariance[i, j] / (sd[i] * sd[j] or np.nan)
                rows.append((group, f"cor__{first}.{second}", np.clip(ratio, -1, 1)))
    if not record.design.link:
        rows.append(("Residual", "sd__Observation", np.sqrt(record.scale)))
    return pd.DataFrame(rows, columns=["group", "term", "estimate"])


def _by_group(record: FitRecord, by_term: list[FloatArray]) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each factor's levels × effects, named and ordered as by lme4's ranef()."""
    terms = r_names.random_terms(record.design)
    for group in dict.fromkeys(term.group for term in terms):
        own = [term for term in terms if term.group == group]
        order, levels = r_names.group_levels(record.design, own[0])
        values = np.hstack([by_term[term.position] for term in own])[order]
        yield group, pd.DataFrame(values, levels, [c for term in own for c in term.columns])


def _tidy_effects(record: FitRecord, alpha: float) -> pd.DataFrame:
    table = _long(_by_group(record, record.effects))
    errors = effect_errors(record.fit) if record.design.random else []
    table["std.error"] = _long(_by_group(record, errors))["estimate"]
    margin = critical_values(alpha, None) * table["std.error"]
    table["conf.low"], table["conf.high"] = table.estimate - margin, table.estimate + margin
    return table


def _tidy_coefficients(record: FitRecord) -> pd.DataFrame:
    fixed = dict(zip(r_names.fixed_names(record.design), record.params))
    tables = list(_by_group(record, record.effects))
    only_random = {name: 0.0 for _, table in tables for name in table if name not in fixed}
    means = pd.Series({**only_random, **fixed})
    return _long(
        (group, table.reindex(columns=means.index, fill_value=0.0) + means)
        for group, table in tables
    )


def glance(record: FitRecord) -> pd.DataFrame:
    """The table of `MixedMEResults.glance`."""
    row = {
        "nobs": record.fit.problem.nobs,
        "sigma": np.sqrt(record.scale),
        "logLik": record.llf,
        "AIC": record.aic,
        "BIC": record.bic,
        "REMLcrit" if record.fit.settings.reml else "deviance": -2 * record.llf,
        "df.residual": record.fit.problem.nobs - record.n_parameters,
    }
    return pd.DataFrame([row])


def augment(record: FitRecord) -> pd.DataFrame:
    """The table of `MixedMEResults.augment`."""
    design, rows = record.design, record.rows
    fitted, resid = record.fittedvalues.to_numpy(), record.resid.to_numpy()
    pearson = scaled_residuals(rows, "conditional", "pearson")
    distance = rows.leverage * (pearson / rows.residual_share) ** 2
    added: dict[str, Any] = {
        ".fitted": fitted,
        ".resid": resid,
        ".hat": rows.leverage,
        ".cooksd": distance / (len(design.names) or np.nan),
        ".fixed": predict(record, None, False, False, None).to_numpy(),
        ".mu": fitted,
        ".offset": 0.0 if design.offset is None else design.offset,
        **dict.fromkeys((".sqrtXwt", ".sqrtrwt"), design.root_weights),
        ".weights": design.root_weights**2,
        ".wtres": resid * design.root_weights,
    }
    table = design.data[r_names.frame_columns(design)].assign(**added)
    table.attrs = _plain_attrs(table.attrs)
    return table


def _plain_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """The attrs that pandas can compare and write to a file, as many of its methods must."""
    kept = {}
    for name, value in attrs.items():
        if name == "me_cov" and isinstance(value, pd.DataFrame | pd.Series):
            value = value.to_dict()
        with suppress(TypeError, ValueError):
            json.dumps({name: value}, allow_nan=False)
            kept[name] = value
    return kept


def _long(tables: Iterator[tuple[str, pd.DataFrame]]) -> pd.DataFrame:
    """Tables of levels × effects, stacked column by column."""
    parts = [
        pd.DataFrame({"group": group, "level": table.index, "term": term, "estimate": values})
        for group, table in tables
        for term, values in zip(table.columns, table.to_numpy().T)
    ]
    if not parts:
        return pd.DataFrame(columns=_LABELS[1:], dtype=str).assign(estimate=np.zeros(0))
    return pd.concat(parts, ignore_index=True)
