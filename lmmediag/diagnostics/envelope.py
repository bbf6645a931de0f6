"""Simulated thresholds for measures that have no known distribution."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmmediag.diagnostics.influence import InfluenceBase
from lmmediag.diagnostics.simulation import Draws, Simulator, Target, simulate_draws
from lmmediag.exceptions import ConvergenceWarning, FitError, LmmediagError
from lmmediag.output import plots
from lmmediag.output.summary import Summary
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.options import check_alpha, check_choice, check_count
from lmmediag.support.parallel import Seed, seed_entropy
from lmmediag.support.warn import warn_at_caller

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

VARIANTS = ("functional", "structural")


class _Comparison:
    """One observed measure beside its simulated order statistics."""

    def __init__(self, observed: pd.Series, target: Target, draws: Draws) -> None:
        self.observed = observed
        self.target = target
        self.values = np.array(draws.values)
        self.extremities = np.array(draws.extremities)
        self.exceedances = draws.exceedances
        self.extremity = target.extremity(observed.to_numpy(dtype=float))
        # Positions of the defined cases, least extreme first; NaN sorts last.
        self.order = np.argsort(self.extremity, kind="stable")[: target.defined.sum()]

    def _by_case(self, by_rank: FloatArray) -> FloatArray:
        values = np.full(len(self.observed), np.nan)
        values[self.order] = by_rank
        return values

    def pvalues(self) -> FloatArray:
        """Against the most extreme case of each simulated data set."""
        maxima = np.sort(self.extremities[:, -1])
        count = len(maxima) - np.searchsorted(maxima, self.target.sorted_extremity)
        return self._by_case((1 + count) / (1 + len(maxima)))

    def pooled_pvalues(self) -> FloatArray:
        """Against all cases of all simulated data sets: not corrected for multiplicity."""
        return self._by_case((1 + self.exceedances) / (1 + len(self.values) * len(self.order)))

    def thresholds(self, alpha: float) -> FloatArray:
        """For each case, the upper quantile of the simulated order statistic of its rank."""
        # The (B + 1)(1 − alpha)-th of B draws is passed with probability alpha.
        kept = np.quantile(self.extremities, 1 - alpha, axis=0, method="weibull")
        return self._by_case(np.interp(np.arange(len(self.order)), self.target.ranks, kept))

    def flagged(self, rule: str, alpha: float) -> IntArray:
        """Positions, most extreme first."""
        descending = self.order[::-1]
        if rule == "simultaneous":
            return descending[self.pvalues()[descending] <= alpha]
        exceeds = (self.extremity > self.thresholds(alpha))[descending]
        return descending[np.logical_and.accumulate(exceeds)]


class Envelope:
    """Influence measures set against data simulated from the fitted model.

    Returned by ``results.envelope(measure)``. A case is extreme when its measure is large or,
    for signed measures and ratios, far from the null value on either side. Methods take
    `measure` to choose among several; it may be left out when there is only one.

    Attributes
    ----------
    measures : tuple of str
        The measures simulated.
    pvalues : Series or DataFrame
        Simultaneous p-values: (1 + the simulated data sets whose most extreme case is at least as
        extreme as this one) / (1 + the data sets fitted). A DataFrame if a list was asked for.
    n_sim : int
        The data sets simulated.
    n_failed : int
        Those that could not be fitted, and were left out.
    alpha : float
        The level of the bands and flags.
    variant : str
        How the true covariates were simulated.
    """

    def __init__(
        self,
        comparisons: Mapping[str, _Comparison],
        *,
        as_frame: bool,
        n_sim: int,
        n_failed: int,
        alpha: float,
        variant: str,
    ) -> None:
        self._comparisons = comparisons
        self.measures = tuple(comparisons)
        self.n_sim = n_sim
        self.n_failed = n_failed
        self.alpha = alpha
        self.variant = variant
        pvalues = pd.DataFrame(
            {name: each.pvalues() for name, each in comparisons.items()},
            index=comparisons[self.measures[0]].observed.index,
        )
        self.pvalues = pvalues if as_frame else pvalues.iloc[:, 0]

    def _comparison(self, measure: str | None) -> _Comparison:
        if measure is None and len(self.measures) > 1:
            raise LmmediagError(
                f"Name one of this envelope's measures: {', '.join(self.measures)}."
            )
        name = self.measures[0] if measure is None else measure
        check_choice("measure", name, self.measures)
        return self._comparisons[name]

    def bands(self, measure: str | None = None) -> pd.DataFrame:
        """Set each order statistic beside its simulated distribution.

        Parameters
        ----------
        measure : str, optional
            One of `measures`.

        Returns
        -------
        DataFrame
            Smallest first, indexed by the case at each rank: ``rank`` (from 1), ``observed``,
            and the simulated ``min``, ``lower`` (the alpha/2 quantile), ``median``, ``upper``
            and ``max``. Beyond 400 cases it holds the 100 ranks at each end and a grid between.
        """
        each = self._comparison(measure)
        ranks, observed = each.target.ranks, each.observed.to_numpy(dtype=float)
        cases = np.argsort(observed, kind="stable")[ranks]
        levels = [0, self.alpha / 2, 0.5, 1 - self.alpha / 2, 1]
        quantiles = np.quantile(each.values, levels, axis=0)
        columns = dict(zip(("min", "lower", "median", "upper", "max"), quantiles))
        return pd.DataFrame(
            {"rank": ranks + 1, "observed": observed[cases], **columns},
            index=each.observed.index[cases],
        )

    def flagged(self, measure: str | None = None, *, rule: str = "simultaneous") -> pd.Index:
        """List the cases that are more extreme than the model explains.

        Parameters
        ----------
        measure : str, optional
            One of `measures`.
        rule : {"simultaneous", "borhani"}, default "simultaneous"
            ``"simultaneous"`` flags p-values of at most `alpha`. ``"borhani"`` (Borhani et al.
            2023, algorithm 3.4) flags the k most extreme cases if each exceeds the 1 - alpha
            quantile of its own order statistic. It finds clusters of outliers more readily,
            and once one case is flagged it may carry ordinary cases along.

        Returns
        -------
        Index
            Labels, most extreme first.
        """
        check_choice("rule", rule, ("simultaneous", "borhani"))
        each = self._comparison(measure)
        return each.observed.index[each.flagged(rule, self.alpha)]

    def summary_frame(self, measure: str | None = None) -> pd.DataFrame:
        """Tabulate each case's value, threshold, p-values and flags.

        Parameters
        ----------
        measure : str, optional
            One of `measures`.

        Returns
        -------
        DataFrame
            ``observed``; ``threshold``, the 1 - alpha quantile at the case's rank (a distance
            from the null value for a two-sided measure); ``unadj_p``, against all simulated
            cases; the simultaneous ``pvalue``; and ``flagged`` and ``borhani``, the two rules.
        """
        each = self._comparison(measure)
        columns: dict[str, Any] = {
            "observed": each.observed.to_numpy(),
            "threshold": each.thresholds(self.alpha),
            "unadj_p": each.pooled_pvalues(),
            "pvalue": each.pvalues(),
        }
        for column, rule in (("flagged", "simultaneous"), ("borhani", "borhani")):
            columns[column] = np.zeros(len(each.observed), dtype=bool)
            columns[column][each.flagged(rule, self.alpha)] = True
        return pd.DataFrame(columns, index=each.observed.index)

    def summary(self, *, top: int = 5) -> Summary:
        """Summarize the most extreme cases on each measure.

        Parameters
        ----------
        top : int, default 5
            How many cases to list for each.

        Returns
        -------
        Summary
        """
        check_count("top", top)
        header = [
            ("Simulations", self.n_sim),
            ("Failed", self.n_failed),
            ("Variant", self.variant),
            ("Level", self.alpha),
        ]
        tables = {}
        notes = ["pvalue is simultaneous: it compares a case with each simulation's most extreme."]
        for name, each in self._comparisons.items():
            frame = self.summary_frame(name)
            tables[name] = frame.drop(columns="unadj_p").iloc[each.order[::-1][:top]]
            if frame["flagged"].sum() > top:
                notes.append(f"{name} flags {frame['flagged'].sum():,} cases; see flagged().")
        if self.alpha * (1 + self.n_sim - self.n_failed) < 1:
            notes.append(f"With so few simulations no p-value can reach {self.alpha:g}.")
        if self.n_failed:
            notes.append("Simulations that failed are left out, which can narrow the bands.")
        return Summary("Simulated envelope", header, tables, notes)

    def plot(
        self, measure: str | None = None, *, n_labels: int = 5, ax: Axes | None = None
    ) -> Figure:
        """Plot the ordered measure against its simulated median, inside the bands.

        Parameters
        ----------
        measure : str, optional
            One of `measures`.
        n_labels : int, default 5
            How many of the most extreme cases to label.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        target, bands = self._comparison(measure).target, self.bands(measure)
        return plots.envelope_plot(
            bands,
            priority=target.extremity(bands["observed"].to_numpy()),
            name=target.name,
            level=1 - self.alpha,
            n_labels=n_labels,
            ax=ax,
        )

    def __repr__(self) -> str:
        return self.summary().as_text()


def simulate_envelope(
    simulator: Simulator,
    influence: InfluenceBase,
    measure: Any,
    *,
    n_sim: int,
    seed: Seed,
    n_jobs: int | None,
    progress: bool,
    variant: str,
    alpha: float,
) -> Envelope:
    """The envelope of one or several of `influence`'s measures."""
    check_count("n_sim", n_sim)
    check_alpha(alpha)
    check_choice("variant", variant, getattr(simulator, "variants", VARIANTS))
    observed = influence.summary_frame(measure)
    targets = [
        Target(name, values.to_numpy(float), influence._null_value(influence._known_member(name)))
        for name, values in observed.items()
    ]
    draws, failures = simulate_draws(
        simulator,
        targets,
        variant=variant,
        n_sim=n_sim,
        entropy=seed_entropy(seed),
        n_jobs=n_jobs,
        progress=progress,
    )
    n_failed = failures.total()
    if n_failed:
        cause = f"Most often: {failures.most_common(1)[0][0]}"
        if n_failed == n_sim:
            raise FitError(f"None of the {n_sim:,} simulated data sets could be fitted. {cause}")
        warn_at_caller(
            f"{n_failed:,} of {n_sim:,} simulated data sets could not be fitted and are left out "
            f"of the envelope. {cause}",
            ConvergenceWarning,
        )
    return Envelope(
        {t.name: _Comparison(observed[t.name], t, kept) for t, kept in zip(targets, draws)},
        as_frame=not isinstance(measure, str) or len(targets) > 1,
        n_sim=n_sim,
        n_failed=n_failed,
        alpha=alpha,
        variant=variant,
    )
