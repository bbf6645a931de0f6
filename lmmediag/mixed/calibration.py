"""Regression calibration's first stage: a design with each reading replaced by its best guess."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lmmediag.exceptions import (
    ConvergenceWarning,
    ErrorStructureWarning,
    ErrorVarianceError,
    FormulaError,
)
from lmmediag.formula import Design
from lmmediag.mixed.core.calibration.posterior import Posterior
from lmmediag.mixed.core.calibration.readings import ReadingsModel
from lmmediag.mixed.core.calibration.stack import Stack
from lmmediag.mixed.drawing import moved
from lmmediag.support.arrays import FloatArray
from lmmediag.support.terms import ErrorModel, ErrorSource
from lmmediag.support.threads import single_threaded_blas
from lmmediag.support.warn import warn_at_caller

_NOTHING_REAL = 1e-6  # of the readings' variance


def _readings(design: Design, source: ErrorSource) -> FloatArray:
    values, is_shown = source.as_read(design.exog[:, list(source.columns)])
    if not is_shown.all():
        raise FormulaError(
            f"The value of {source.name!r} is needed in every row, but it enters only an "
            f"interaction that is zero in some. Add me({source.name}) as a term of its own."
        )
    return values


def _exact_columns(design: Design, sources: Sequence[ErrorSource]) -> FloatArray:
    """Everything in the model that is known without error."""
    noisy = [column for source in sources for column in source.columns]
    columns = [np.delete(design.exog, noisy, axis=1)]
    columns += [source.loadings for source in sources if source.loadings is not None]
    columns += [] if design.offset is None else [design.offset[:, None]]
    for k, term in enumerate(design.random):
        if term.values is not None:
            moves = [own for source in sources for at, own in source.slopes if at == k]
            columns.append(term.values[:, ~np.any([0 * term.values, *moves], axis=(0, 1))])
    return np.hstack(columns)


def _check(model: ReadingsModel) -> None:
    sources, variances = model.stack.errors.sources, model.stack.errors.mean_variances
    values, vectors = np.linalg.eigh(model.total(model.matrices))
    if values[0] < _NOTHING_REAL:
        k = int(np.abs(vectors[:, 0]).argmax())
        raise ErrorVarianceError(
            f"The error variance, {variances[k]:.4g} for {sources[k].name!r} (from "
            f"{sources[k].origin}), is too large for these data: it accounts for all the variation "
            "that the other covariates leave in the readings, within groups and between them. "
            "Check that it is a variance, in the covariate's units."
        )
    for k in model.too_even():
        warn_at_caller(
            f"The readings of {sources[k].name!r} vary clearly less, within groups or between "
            f"them, than an error variance of {variances[k]:.4g} (from {sources[k].origin}) alone "
            "would make them. Check its size, and whether the error is shared (by=).",
            ErrorStructureWarning,
        )
    if not model.converged:
        warn_at_caller(
            "The model of the mismeasured covariates did not converge, so the calibration is "
            "approximate. Check them for gross values, or use fewer grouping factors.",
            ConvergenceWarning,
        )


@dataclass(frozen=True, eq=False)
class Calibration:
    """A design as read, and the model of its covariates that have error."""

    source: Design
    posterior: Posterior

    @classmethod
    def of(cls, source: Design, matrices: Sequence[FloatArray] | None = None) -> Calibration:
        """Fit that model, or take its covariances as given."""
        errors = source.errors.only(np.flatnonzero(source.errors.covariance.diagonal()).tolist())
        readings = np.column_stack([_readings(source, each) for each in errors.sources])
        codes = [term.codes for term in source.random]
        with single_threaded_blas():
            stack = Stack(readings, errors, _exact_columns(source, errors.sources), codes)
            if matrices is not None:
                return cls(source, Posterior(ReadingsModel(stack, matrices)))
            model = ReadingsModel.fit(stack)
        _check(model)
        return cls(source, Posterior(model))

    @property
    def sources(self) -> tuple[ErrorSource, ...]:
        """Those that have error."""
        return self.posterior.model.stack.errors.sources

    def by_name(self, amounts: FloatArray) -> dict[str, FloatArray]:
        """Rows × sources, as `moved` takes it."""
        return {source.name: amount for source, amount in zip(self.sources, amounts.T)}

    def applied(self, design: Design, amounts: FloatArray | None = None) -> Design:
        """A design of the same rows at the calibrated values, which it takes as exact."""
        amounts = self.posterior.corrections if amounts is None else amounts
        return replace(moved(design, self.by_name(amounts)), errors=ErrorModel())

    def loadings(self, params: FloatArray) -> FloatArray:
        """What a unit of each covariate adds to each row's linear predictor."""
        ones = np.ones((len(self.source.endog), 1))
        each = [(ones if s.loadings is None else s.loadings, list(s.columns)) for s in self.sources]
        return np.column_stack([loadings @ params[columns] for loadings, columns in each])

    def slope_loadings(self, covariance: FloatArray) -> list[FloatArray]:
        """The same for each independent part of the random slopes, given their covariance."""
        starts = np.cumsum([0, *(len(term.columns) for term in self.source.random)])
        on_effects = np.zeros((len(self.source.endog), len(self.sources), len(covariance)))
        for s, source in enumerate(self.sources):
            for k, loadings in source.slopes:
                on_effects[:, s, starts[k] : starts[k + 1]] = loadings
        used = on_effects.any(axis=(0, 1))
        values, vectors = np.linalg.eigh(covariance[np.ix_(used, used)])
        return [on_effects[:, :, used] @ axis for axis in (vectors * np.sqrt(values.clip(0))).T]
