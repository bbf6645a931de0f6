"""How far each deletion moves the coefficients: DFBETA, DFBETAS and Cook's distance."""

from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from lmmediag.diagnostics.deletions import Deletions
from lmmediag.diagnostics.influence import InfluenceBase, warn_undefined_deletions
from lmmediag.support.arrays import FloatArray

_ALIASES = {"leverage": "hat_matrix_diag", "resid_studentized": "resid_studentized_internal"}


class Yardstick(NamedTuple):
    """The full fit, against which a change counts. A family works in coordinates of its own."""

    params: pd.Series
    to_caller: FloatArray  # takes a change from those coordinates to the caller's units
    covariance: FloatArray  # of the coefficients, in those coordinates
    df_resid: int


def distances(
    changes: FloatArray, covariance: FloatArray, may_be_singular: bool = False
) -> FloatArray:
    """Each d'V⁻¹d / p. A case of leverage 1 makes a sandwich V singular."""
    if may_be_singular:
        weight = np.linalg.pinv(covariance, 1e-13, hermitian=True)
    else:
        root = np.linalg.inv(np.linalg.cholesky(covariance))
        weight = root.T @ root
    return np.einsum("si,si->s", changes @ weight, changes) / max(len(covariance), 1)


def dffits(change: FloatArray, variance: FloatArray) -> FloatArray:
    """The change in a fitted value over its standard error. Without leverage it cannot move."""
    return change / np.sqrt(np.where(variance <= 0, np.inf, variance))


class DeletionInfluence(InfluenceBase):
    """The measures that every family has. A subclass gives the deletions' labels and changes."""

    _TAIL_NAME: ClassVar[str | None] = "pvalue"
    _labels: pd.Index
    _yardstick: Yardstick

    @property
    def _change(self) -> FloatArray:
        """The coefficients less those after each deletion; NaN where there are none."""
        raise NotImplementedError

    @property
    def _sd_ratio(self) -> FloatArray | float:
        """The errors' standard deviation after each deletion, over that before."""
        return 1.0

    def _labelled(self, values: FloatArray, name: str | None) -> pd.Series:
        return pd.Series(values, index=self._labels, name=name, copy=True)

    def _by_coefficient(self, values: FloatArray) -> pd.DataFrame:
        return pd.DataFrame(values, self._labels, self._yardstick.params.index, copy=False)

    @cached_property
    def dfbeta(self) -> pd.DataFrame:
        """The coefficients minus those after the deletion."""
        return self._by_coefficient(self._change @ self._yardstick.to_caller.T)

    @cached_property
    def params_not_obsi(self) -> pd.DataFrame:
        """The coefficients after the deletion."""
        return self._yardstick.params.to_numpy() - self.dfbeta

    @cached_property
    def dfbetas(self) -> pd.DataFrame:
        """`dfbeta` in standard errors, which use the deleted fit's scale where there is one."""
        _, to_caller, covariance, _ = self._yardstick
        errors = np.sqrt(np.sum(to_caller @ covariance * to_caller, axis=1))
        values = (to_caller / errors[:, None]) @ self._change.T
        # Where the other rows fit exactly, no standard error is left to divide by.
        values /= np.where(self._sd_ratio > 0, self._sd_ratio, np.nan)
        return self._by_coefficient(values.T)

    @cached_property
    def _cooks_d(self) -> pd.Series:
        return self._labelled(distances(self._change, self._yardstick.covariance), "cooks_distance")

    @cached_property
    def cooks_distance(self) -> tuple[pd.Series, pd.Series]:
        """The mean squared change in the coefficients, in standard errors; and its tail in F."""
        from scipy.special import fdtrc

        params, *_, df_resid = self._yardstick
        tails = fdtrc(len(params), df_resid, self._cooks_d.to_numpy())
        return self._cooks_d, self._labelled(tails, self._TAIL_NAME)

    @property
    def resid_studentized(self) -> pd.Series:
        """Another name for `resid_studentized_internal`."""
        return self.resid_studentized_internal  # type: ignore[attr-defined]

    def _columns(self, name: str) -> dict[str, pd.Series]:
        if self._known_member(name) == "cooks_distance":  # its tail areas are slow and not wanted
            return {name: self._cooks_d}
        return super()._columns(name)


class ThesisInfluence(DeletionInfluence):
    """What the families of the thesis add: its names, and one warning for each failed deletion."""

    hat_matrix_diag: Any

    def __init__(self, deletions: Deletions, yardstick: Yardstick, warn: bool = True) -> None:
        self._deletions, self._labels, self._yardstick = deletions, deletions.labels, yardstick
        self._reported = np.full(len(self._labels), not warn)

    def _member_name(self, name: str) -> str | None:
        return super()._member_name(_ALIASES.get(name, name))

    def _null_value(self, member: str) -> float | None:
        return 0.0 if member == "influence_function" else super()._null_value(member)

    def _report(self, failed: Any, reason: str) -> None:
        warn_undefined_deletions(self._labels[failed & ~self._reported], reason)
        self._reported |= failed

    @property
    def leverage(self) -> Any:
        """The same as `hat_matrix_diag`."""
        values = self.hat_matrix_diag
        return values.rename("leverage") if values.ndim == 1 else values
