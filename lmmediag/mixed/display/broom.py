"""A mixed model's results in the layouts of R's broom.mixed."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import combinations_with_replacement
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.base.wald import critical_values
from lmmediag.exceptions import LmmediagError
from lmmediag.formula import r_names
from lmmediag.mixed.core.algebra.operators import Operator
from lmmediag.mixed.core.fit import Fit
from lmmediag.mixed.core.residuals import scaled_residuals
from lmmediag.mixed.diagnosed import MixedDiagnostics
from lmmediag.support.arrays import FloatArray
from lmmediag.support.options import check_choice, check_flags

_EFFECTS = ("fixed", "ran_pars", "ran_vals", "ran_coefs")
_LABELS = ("effect", "group", "level", "term")
_NUMBERS = ("estimate", "std.error", "statistic", "df", "p.value", "conf.low", "conf.high")


def _effect_errors(fit: Fit) -> list[FloatArray]:
    """For each term, the standard deviations of its effects' prediction errors at the fitted β.

    Their covariance is σ²T + TU'NUT, of which lme4 has the first part.
    """
    space, layout, posterior = fit.problem.space, fit.problem.layout, fit.covariance.posterior
    covariance = posterior * fit.scale
    if fit.problem.noise.n_parts:
        noise = Operator.of(space, fit.noise)
        gram = space.weighted_gram(np.zeros(layout.n_rows) + noise.diagonal)
        covariance = covariance + posterior.through(gram, posterior)
        for term in noise.terms:
            half = posterior.through(space.gram, term.matrix)
            covariance = covariance + half.through(space.gram, posterior)
    errors = []
    for block in fit.problem.components.blocks:
        level, first = layout.levels[block.level], layout.spans[block.level].start
        columns = np.arange(layout.n_columns)[layout.ranges[block.level]].reshape(level.size, -1)
        own = covariance.submatrices(
            columns[:, block.slots.start - first : block.slots.stop - first]
        )
        variances = np.einsum("ij,gjk,ik->gi", block.basis, own, block.basis)
        errors.append(fit.problem.unit * np.sqrt(np.maximum(variances, 0.0)))
    return errors


class TidyTables(MixedDiagnostics):
    """The part of `MixedMEResults` that gives `tidy`, `glance` and `augment`."""

    def tidy(
        self,
        *,
        effects: str | Sequence[str] = ("fixed", "ran_pars"),
        conf_int: bool = False,
        conf_level: float = 0.95,
    ) -> pd.DataFrame:
        """Tabulate the estimates with the columns, names and order of R's broom.mixed.

        Parameters
        ----------
        effects : str or list of str, default ("fixed", "ran_pars")
            ``"fixed"``: the coefficients. ``"ran_pars"``: standard deviations and correlations.
            ``"ran_vals"``: the predicted random effects, with their conditional standard
            deviations. ``"ran_coefs"``: each group's coefficients, fixed plus random.
        conf_int : bool, default False
            Whether to add Wald intervals for ``"fixed"`` and ``"ran_vals"``. Those for variances
            are in `variance_table`.
        conf_level : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            Those of ``effect``, ``group``, ``level``, ``term``, ``estimate``, ``std.error``,
            ``statistic``, ``conf.low`` and ``conf.high`` that apply. A fit with
            ``ddf="satterthwaite"`` has ``df`` and ``p.value`` too, as lmerTest's does. Terms are
            spelled as in R: ``(Intercept)``, ``armlow``, ``sd__Observation``.
        """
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
            "fixed": lambda: self._tidy_fixed(alpha),
            "ran_pars": self._tidy_variances,
            "ran_vals": lambda: self._tidy_effects(alpha),
            "ran_coefs": self._tidy_coefficients,
        }
        tables = [make().assign(effect=name) for name, make in makers.items() if name in chosen]
        present = {name for table in tables for name in table} - {"conf.low", "conf.high"}
        present |= {"conf.low", "conf.high"} if conf_int else set()
        table = pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)
        return table.reindex(columns=[name for name in _LABELS + _NUMBERS if name in present])

    def _tidy_fixed(self, alpha: float) -> pd.DataFrame:
        limits = self.conf_int(alpha)
        columns = {"estimate": self.params, "std.error": self.bse, "statistic": self.tvalues}
        if self._coefficient_df is not None:
            columns |= {"df": self._coefficient_df, "p.value": self.pvalues}
        columns |= {"conf.low": limits[0], "conf.high": limits[1]}
        return pd.DataFrame(columns).assign(term=r_names.fixed_names(self._design))

    def _tidy_variances(self) -> pd.DataFrame:
        terms, covariance = r_names.random_terms(self._design), self.cov_re.to_numpy()
        starts = np.cumsum([0, *(len(term.columns) for term in self._design.random)])
        sd, rows = np.sqrt(covariance.diagonal()), []
        for term, group in zip(terms, r_names.variance_groups(terms)):
            columns = enumerate(term.columns, starts[term.position])
            for (i, first), (j, second) in combinations_with_replacement(columns, 2):
                if i == j:
                    rows.append((group, f"sd__{first}", sd[i]))
                else:
                    ratio = covariance[i, j] / (sd[i] * sd[j] or np.nan)
                    rows.append((group, f"cor__{first}.{second}", np.clip(ratio, -1, 1)))
        rows.append(("Residual", "sd__Observation", np.sqrt(self.scale)))
        return pd.DataFrame(rows, columns=["group", "term", "estimate"])

    def _by_group(self, by_term: list[FloatArray]) -> Iterator[tuple[str, pd.DataFrame]]:
        """Each factor's levels × effects, named and ordered as by lme4's ranef()."""
        terms = r_names.random_terms(self._design)
        for group in dict.fromkeys(term.group for term in terms):
            own = [term for term in terms if term.group == group]
            order, levels = r_names.group_levels(self._design, own[0])
            values = np.hstack([by_term[term.position] for term in own])[order]
            yield group, pd.DataFrame(values, levels, [c for term in own for c in term.columns])

    def _tidy_effects(self, alpha: float) -> pd.DataFrame:
        table = _long(self._by_group(self._effects))
        errors = _effect_errors(self._fit) if self._design.random else []
        table["std.error"] = _long(self._by_group(errors))["estimate"]
        margin = critical_values(alpha, None) * table["std.error"]
        table["conf.low"], table["conf.high"] = table.estimate - margin, table.estimate + margin
        return table

    def _tidy_coefficients(self) -> pd.DataFrame:
        fixed = dict(zip(r_names.fixed_names(self._design), self.params))
        tables = list(self._by_group(self._effects))
        only_random = {name: 0.0 for _, table in tables for name in table if name not in fixed}
        means = pd.Series({**only_random, **fixed})
        return _long(
            (group, table.reindex(columns=means.index, fill_value=0.0) + means)
            for group, table in tables
        )

    def glance(self) -> pd.DataFrame:
        """Summarize the fit in one row, with the columns of R's broom.mixed.

        Returns
        -------
        DataFrame
            ``nobs``, ``sigma``, ``logLik``, ``AIC``, ``BIC``, ``deviance`` (``REMLcrit`` under
            REML) and ``df.residual``, which unlike `df_resid` also subtracts the variance
            parameters.
        """
        row = {
            "nobs": self.nobs,
            "sigma": np.sqrt(self.scale),
            "logLik": self.llf,
            "AIC": self.aic,
            "BIC": self.bic,
            "REMLcrit" if self.reml else "deviance": -2 * self.llf,
            "df.residual": self.nobs - self._n_parameters,
        }
        return pd.DataFrame([row])

    def augment(self) -> pd.DataFrame:
        """Set fitted values, residuals and influence beside the data, as R's broom.mixed does.

        Returns
        -------
        DataFrame
            The rows in the fit under the caller's labels: the columns that the model uses, then
            ``.fitted``, ``.resid``, ``.hat``, ``.cooksd``, ``.fixed`` (the fitted values without
            random effects), and lme4's ``.mu``, ``.offset``, ``.sqrtXwt``, ``.sqrtrwt``,
            ``.weights`` and ``.wtres``.

        Notes
        -----
        ``.cooksd`` is lme4's h r²/(p (1 − h)²), for the Pearson residual r, which here includes
        the measurement error. It is not the change in the fixed effects: for that, see `influence`.
        """
        design, rows = self._design, self._rows
        fitted, resid = self.fittedvalues.to_numpy(), self.resid.to_numpy()
        pearson = scaled_residuals(rows, "conditional", "pearson")
        distance = rows.leverage * (pearson / rows.residual_share) ** 2
        added: dict[str, Any] = {
            ".fitted": fitted,
            ".resid": resid,
            ".hat": rows.leverage,
            ".cooksd": distance / (len(design.names) or np.nan),
            ".fixed": self.predict(random=False).to_numpy(),
            ".mu": fitted,
            ".offset": 0.0 if design.offset is None else design.offset,
            **dict.fromkeys((".sqrtXwt", ".sqrtrwt", ".weights"), 1.0),
            ".wtres": resid,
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
