"""The deleted estimates, labelled and in the caller's units."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmmediag.diagnostics.influence import InfluenceBase, warn_undefined_deletions
from lmmediag.diagnostics.labels import list_text
from lmmediag.exceptions import ConvergenceWarning
from lmmediag.formula import Design
from lmmediag.mixed.core.deletion.dispatch import Deletion
from lmmediag.mixed.naming import effect_names
from lmmediag.support.arrays import BoolArray, FloatArray
from lmmediag.support.warn import warn_at_caller

if TYPE_CHECKING:
    from lmmediag.mixed.core.fit import Fit


class DeletedEstimates(InfluenceBase):
    """The base of `MixedMEInfluence`: what each deletion leaves, with NaN where nothing is left."""

    def __init__(
        self, design: Design, deletion: Deletion, labels: pd.Index, *, quiet: bool = False
    ) -> None:
        self.method = deletion.method
        self._design, self._deletion, self._labels = design, deletion, labels
        self._fit: Fit = deletion.fit
        self._sets = deletion.sets
        self._nobs, self._n_fixed = self._fit.problem.nobs, self._fit.problem.n_fixed
        self._unit = self._fit.problem.unit
        self._has_warned = quiet

    def _warn_once(self, undefined: BoolArray, reason: str | None = None) -> None:
        if self._has_warned or not undefined.any():
            return
        self._has_warned = True
        if reason is None:
            reason = "a coefficient or a variance rests on those rows alone (leverage 1)"
            if self._fit.problem.noise.n_parts:
                reason += ", or the error variance is too large for the rows that remain"
        warn_undefined_deletions(self._labels[undefined], reason)

    @cached_property
    def _proper(self) -> BoolArray:
        proper = self._deletion.proper
        unfinished = proper & ~self._deletion.converged
        if unfinished.any() and not self._has_warned:
            warn_at_caller(
                f"The refits without {list_text(self._labels[unfinished])} did not converge, so "
                "their entries are approximate: see `converged`. Fit with a larger maxiter.",
                ConvergenceWarning,
            )
        self._warn_once(~proper)
        return proper

    def _labelled(self, values: Any, name: str | None = None) -> pd.Series:
        return pd.Series(values, index=self._labels, name=name)

    def _series(self, values: FloatArray, name: str) -> pd.Series:
        """A measure that needs the deleted estimates."""
        return self._labelled(np.where(self._proper, values, np.nan), name)

    def _frame(self, values: FloatArray, columns: Any) -> pd.DataFrame:
        if not self._proper.all():
            values = np.where(self._proper[:, None], values, np.nan)
        return pd.DataFrame(values, index=self._labels, columns=list(columns), copy=False)

    def _by_entry(self, values: FloatArray, name: str) -> pd.Series:
        """One value for each deleted row: under the set's label and its own, for larger sets."""
        if self._sets.are_single:
            return self._labelled(values, name)
        rows = self._design.index.take(self._sets.rows).to_flat_index()
        index = pd.MultiIndex.from_arrays([self._labels.take(self._sets.owners), rows])
        return pd.Series(values, index=index, name=name)

    @property
    def _change(self) -> FloatArray:
        return self._deletion.estimates.change

    @cached_property
    def converged(self) -> pd.Series:
        """Whether each deletion has proper, converged estimates."""
        return self._labelled(self._deletion.converged & self._proper, "converged")

    @cached_property
    def dfbeta(self) -> pd.DataFrame:
        """β − β_(S)."""
        return self._frame(self._change @ self._fit.problem.to_caller.T, self._design.names)

    @cached_property
    def params_not_obsi(self) -> pd.DataFrame:
        """β_(S), the coefficients without the set."""
        return self._fit.problem.coefficients(self._fit.weights) - self.dfbeta

    @cached_property
    def scale_not_obsi(self) -> pd.Series:
        """σ²_(S), with the divisor of the fit's own `scale`."""
        return self._series(self._deletion.scale * self._unit**2, "scale_not_obsi")

    @cached_property
    def sigma2_not_obsi(self) -> pd.Series:
        """s²_(S) = Q_(S)/(n − |S| − p), as in OLSInfluence."""
        return self._series(self._deletion.mean_square * self._unit**2, "sigma2_not_obsi")

    def _ratios(self, theta: FloatArray) -> pd.DataFrame:
        matrices = self._fit.problem.components.in_caller_units(theta)
        return self._frame(np.einsum("sii->si", matrices), effect_names(self._design))

    @cached_property
    def vcomp_not_obsi(self) -> pd.DataFrame:
        """The variance components without the set. Only "refit" moves their ratios to σ²."""
        return self._ratios(self._deletion.theta) * self.scale_not_obsi.to_numpy()[:, None]

    @cached_property
    def _ratio_influence(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        theta, distance, ratio = self._deletion.ratio_influence
        self._warn_once(self._proper & np.isnan(distance), "it has no information about a variance")
        return theta, distance, ratio

    @cached_property
    def gamma_not_obsi(self) -> pd.DataFrame:
        """The variance ratios without the set: one scoring step, or the refit's, at least 0."""
        theta = self._deletion.theta if self.method == "refit" else self._ratio_influence[0]
        return self._ratios(theta).clip(lower=0.0)
