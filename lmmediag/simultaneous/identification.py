"""Whether each equation can be told from mixtures of the others, and can be estimated."""

import numpy as np
import pandas as pd

from lmmediag.exceptions import DataError, FitError
from lmmediag.formula.matrices.checks import check_enough_rows, check_independent
from lmmediag.simultaneous.design import SystemDesign
from lmmediag.simultaneous.estimators import RANK_TOLERANCE
from lmmediag.simultaneous.system import System
from lmmediag.support.arrays import FloatArray
from lmmediag.support.rank import dependent_columns, triangular_root
from lmmediag.support.wording import count, listing

_IDENTIFIED = ("exactly identified", "overidentified")


def _generic(system: System) -> FloatArray:
    """The coefficients, free of units, with arbitrary values for the free ones.

    A rank is the same for almost all such values, so one draw settles it.
    """
    size = np.linalg.norm(system.values, axis=0)
    stacked = system.fixed * np.where(size > 0, size, 1.0)[:, None]
    stacked /= np.maximum(np.abs(stacked).max(axis=0), np.finfo(float).tiny)
    draws = np.random.default_rng(0).uniform(0.2, 0.8, len(system.variable))
    stacked[system.variable, system.equation] = draws
    return stacked


def _rank(matrix: FloatArray) -> int:
    return int(np.linalg.matrix_rank(matrix, 1e-12)) if matrix.size else 0


def check_equations(design: SystemDesign) -> None:
    """Each equation must be a proper regression, and together they must be solvable."""
    system = design.system
    for g, name in enumerate(design.equation_names):
        own = system.variable[system.equation == g]
        columns = system.values[:, [*own, design.responses[g]]]
        try:
            check_enough_rows(system.nobs, len(own))
            check_independent(columns[:, :-1], [design.variables[v] for v in own])
        except DataError as error:
            raise DataError(f"In the equation {name!r}: {error}") from None
        if dependent_columns(columns, triangular_root(columns)):
            raise DataError(
                f"The equation {name!r} holds exactly, so it has no error to model. Move it to "
                "identities=, with its coefficients as numbers."
            )
    if _rank(_generic(system)[: system.n_endog]) < system.n_endog:
        raise FitError(
            f"The system cannot be solved for {listing(design.variables[: system.n_endog])}, "
            "whatever its coefficients. Check that no identity follows from the others."
        )


def identification_table(design: SystemDesign) -> pd.DataFrame:
    """The order and rank conditions for each equation, and the strength of its instruments."""
    system, m = design.system, design.system.n_endog
    generic, k, rows = _generic(system), system.instruments.shape[1], []
    projected = system.instruments.T @ system.regressors
    for g in range(system.n_stochastic):
        own = system.equation == g
        endogenous = int(np.sum(system.variable[own] < m))
        excluded = k - (int(own.sum()) - endogenous)
        # The least canonical correlation of the regressors with the instruments, squared.
        share = min(np.linalg.eigvalsh(projected[:, own].T @ projected[:, own])[0], 1.0)
        strength = np.nan
        if excluded < endogenous:
            status = "fails the order condition"
        elif _rank(np.delete(generic[generic[:, g] == 0], g, axis=1)) < m - 1:
            status = "fails the rank condition"
        elif share <= RANK_TOLERANCE:
            status = "not identified in these data"
        else:
            status = _IDENTIFIED[excluded > endogenous]
            if endogenous and system.nobs > k:
                odds = share / (1 - share) if share < 1 else np.inf
                strength = (system.nobs - k) / excluded * odds
        rows.append((endogenous, excluded, status, strength))
    columns = ["endogenous", "instruments", "status", "first_stage_f"]
    return pd.DataFrame(rows, pd.Index(design.equation_names, name="equation"), columns)


def require_identified(design: SystemDesign, table: pd.DataFrame, method: str) -> None:
    """Explain why 2SLS or FIML cannot estimate the system, if it cannot."""
    system = design.system
    needed = system.instruments.shape[1] + (system.n_stochastic if method == "fiml" else 1)
    if system.nobs < needed:
        raise DataError(
            f"Too few rows: {method.upper()} needs more than the {system.nobs} here, with "
            f"{count(len(design.variables) - system.n_endog, 'predetermined variable')}. Use "
            "more rows or a smaller system."
        )
    for g, (name, row) in enumerate(table.iterrows()):
        if row["status"] in _IDENTIFIED:
            continue
        own = system.variable[system.equation == g]
        inside = [design.variables[v] for v in own if v < system.n_endog]
        cause = {
            "fails the order condition": f"it has {count(len(inside), 'endogenous regressor')} "
            f"({listing(inside)}) and leaves out only {row['instruments']} of the system's "
            "predetermined variables, so it has too few instruments (the order condition)",
            "fails the rank condition": "a mixture of it with other equations would leave out "
            "the same variables, so no data could tell the two apart (the rank condition)",
            "not identified in these data": "in these rows, the predetermined variables that it "
            f"leaves out explain nothing more of {listing(inside)}",
        }[row["status"]]
        raise FitError(
            f"The equation {name!r} is not identified: {cause}. Remove a regressor from it, or "
            "add to the other equations a predetermined variable that this one lacks."
        )
