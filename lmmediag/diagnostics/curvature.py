"""Cook's local influence, from an eigenproblem the size of the parameter vector."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import FitError, LmmediagError
from lmmediag.output import plots
from lmmediag.output.summary import Summary
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.options import check_choice, check_count, unknown_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Eigenvalues this close to the largest count as equal: iterative fits are no more exact.
_TIE = 1e-6


def select_parameters(
    params: Any, names: Sequence[str], groups: Mapping[str, Any] | None = None
) -> IntArray:
    """The positions meant by "all", a group's name, a parameter's name or a list of those."""
    choices: dict[str, Any] = {name: [position] for position, name in enumerate(names)}
    named_sets = {"all": range(len(names)), **(groups or {})}
    # A parameter that is itself called "all" is reached by putting it in a list.
    if pd.api.types.is_list_like(params):
        wanted, choices = list(params), {**named_sets, **choices}
    else:
        wanted, choices = [params], {**choices, **named_sets}
    for name in wanted:
        if not isinstance(name, str) or name not in choices:
            raise unknown_choice("parameter", name, choices)
    positions = sorted({int(position) for name in wanted for position in choices[name]})
    if not positions:
        raise LmmediagError(f"params={params!r} selects no parameter. Use 'all' or name some.")
    return np.array(positions)


def curvature_root(delta: FloatArray, information: FloatArray, subset: Any) -> FloatArray:
    """B such that BB' is Cook's F for the subset, with the other parameters profiled out."""
    from scipy.linalg import solve_triangular

    chosen = np.asarray(subset, dtype=np.intp)
    order = np.concatenate([np.setdiff1d(np.arange(len(information)), chosen), chosen])
    try:
        if not (np.isfinite(information).all() and (np.diag(information) > 0).all()):
            raise np.linalg.LinAlgError
        units = np.sqrt(np.diag(information))
        factor = np.linalg.cholesky((information / np.outer(units, units))[np.ix_(order, order)])
    except np.linalg.LinAlgError:
        raise FitError(
            "Local influence needs a strict maximum of the likelihood, but the information matrix "
            "is not positive definite. Check that the fit converged, or simplify the model."
        ) from None
    # With the nuisance block first, the last columns of the inverse factor span what remains.
    last = np.eye(len(order))[:, len(order) - len(chosen) :]
    weights = np.empty_like(last)
    weights[order] = solve_triangular(factor, last, lower=True, trans="T")
    return delta @ (weights / units[:, None])


def _row_squares(root: FloatArray) -> FloatArray:
    return np.einsum("ij,ij->i", root, root)


class LocalInfluence:
    """How sharply the fit responds to small perturbations (Cook 1986).

    Returned by ``results.local_influence(scheme)``. With Δ the derivative of the score with
    respect to the perturbation and I the information, all of it derives from F = Δ I⁻¹ Δ'.

    Attributes
    ----------
    scheme : str
        What was perturbed.
    dmax : Series
        The unit direction of greatest curvature, signed so that its largest entry is positive.
    cmax : float
        How sharply the fit responds in that direction.
    multiplicity : int
        How many directions share that curvature. Above 1, `dmax` is one of many such directions.
    local_distance : Series
        The response to perturbing each element alone, on the scale of Cook's distance.
    total : Series
        The same as a curvature: the total local influence of Lesaffre and Verbeke (1998).
    total_fixed, total_variance : Series
        For mixed models: `total` for the fixed effects alone and the variance parameters alone.
    """

    def __init__(
        self,
        delta: FloatArray,
        information: FloatArray,
        labels: pd.Index,
        *,
        scheme: str,
        subset: Any = None,
        parts: Mapping[str, Any] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        # `subset` and each of `parts` are positions among the columns of `delta`. The part
        # "fixed" becomes the attribute `total_fixed`.
        subset = np.arange(len(information)) if subset is None else subset
        root = curvature_root(delta, information, subset)
        diagonal = _row_squares(root)
        if not np.isfinite(diagonal).all():
            raise FitError(f"The derivatives of the {scheme!r} perturbation are not finite.")
        values, vectors = np.linalg.eigh(root.T @ root)
        top = max(float(values[-1]), 0.0)
        direction = root @ vectors[:, -1] / np.sqrt(top) if top else np.full(len(root), np.nan)
        direction *= np.sign(direction[np.argmax(np.abs(direction))])

        self.scheme = scheme
        self.cmax = 2 * top
        self.multiplicity = int(np.sum(values >= top * (1 - _TIE))) if top else len(root)
        self.dmax = pd.Series(direction, index=labels, name="dmax")
        self.local_distance = pd.Series(diagonal / len(subset), index=labels, name="local_distance")
        self.total = pd.Series(2 * diagonal, index=labels, name="total")
        self._n_params = len(subset)
        self._column_names = ["dmax", "local_distance", "total"]
        for part, positions in (parts or {}).items():
            name = f"total_{part}"
            total = 2 * _row_squares(curvature_root(delta, information, positions))
            setattr(self, name, pd.Series(total, index=labels, name=name))
            self._column_names.append(name)
        self._notes = [*notes, *self._direction_notes()]

    def _direction_notes(self) -> list[str]:
        if self.cmax == 0:
            return ["This perturbation does not move the estimates, so dmax is undefined."]
        if self.multiplicity == 1:
            return []
        return [
            f"The largest eigenvalue is repeated ({self.multiplicity} times), so dmax is only one "
            "of many directions of greatest curvature. Rank cases by total, which is unique."
        ]

    def summary_frame(self) -> pd.DataFrame:
        """Tabulate `dmax`, `local_distance`, `total` and its parts.

        Returns
        -------
        DataFrame
            One row for each element of the perturbation.
        """
        columns = {name: getattr(self, name).to_numpy() for name in self._column_names}
        return pd.DataFrame(columns, index=self.dmax.index)

    def summary(self, *, top: int = 10) -> Summary:
        """Summarize the curvature and the elements with the most total local influence.

        Parameters
        ----------
        top : int, default 10
            How many elements to list.

        Returns
        -------
        Summary
        """
        check_count("top", top)
        header = [
            ("Perturbation", self.scheme),
            ("Elements", len(self.total)),
            ("Parameters", self._n_params),
            ("Maximum curvature", self.cmax),
            ("Twice the mean total", 2 * self.total.mean()),
        ]
        largest = self.summary_frame().iloc[plots.largest(self.total.to_numpy(), top)]
        return Summary("Local influence", header, {"Most influential": largest}, self._notes)

    def plot(self, measure: str = "dmax", *, n_labels: int = 5, ax: Axes | None = None) -> Figure:
        """Draw an index plot. Totals get a line at twice their mean, the customary cut-off.

        Parameters
        ----------
        measure : str, default "dmax"
            A column of `summary_frame`.
        n_labels : int, default 5
            How many of the largest entries to label.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_choice("measure", measure, self._column_names)
        values = getattr(self, measure)
        is_direction = measure == "dmax"
        title = f"Local influence: {self.scheme}"
        if is_direction and self.multiplicity > 1:
            title += " (direction not unique)"
        return plots.index_plot(
            values,
            centre=0.0 if is_direction else None,
            threshold=None if is_direction else 2 * values.mean(),
            n_labels=n_labels,
            title=title,
            ax=ax,
        )

    def __repr__(self) -> str:
        return self.summary(top=5).as_text()
