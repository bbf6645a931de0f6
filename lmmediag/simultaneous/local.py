"""Local influence for a system, with the caller's labels."""

from typing import Any

import numpy as np
import pandas as pd

from lmmediag.diagnostics.curvature import LocalInfluence, select_parameters
from lmmediag.exceptions import LmmediagError
from lmmediag.simultaneous import perturbation
from lmmediag.simultaneous.design import CONSTANT, SystemDesign
from lmmediag.simultaneous.fitting import SystemFit
from lmmediag.support.arrays import FloatArray
from lmmediag.support.options import check_choice

_VARIABLE_SCHEMES = ("endogenous", "predetermined")
_STRUCTURE_SCHEMES = ("structure", "structure_endogenous", "structure_predetermined")


def _position(design: SystemDesign, scheme: str, variable: Any) -> int:
    m = design.system.n_endog
    names = design.variables[:m] if scheme == "endogenous" else design.variables[m:]
    names = [name for name in names if name != CONSTANT]
    if variable is None:
        raise LmmediagError(f"Pass variable= with one of: {', '.join(names)}.")
    check_choice(f"{scheme} variable", variable, names)
    return design.variables.index(variable)


def _structure(design: SystemDesign, fit: SystemFit, scheme: str) -> tuple[FloatArray, pd.Index]:
    delta, variable, equation = perturbation.structure(fit)
    equations = [*design.equation_names, *(f"{i.left.label} identity" for i in design.identities)]
    labels = pd.MultiIndex.from_arrays(
        [np.array(equations)[equation], np.array(design.variables)[variable]],
        names=["equation", "variable"],
    )
    if scheme == "structure":
        return delta, labels
    kept = (variable < fit.system.n_endog) == (scheme == "structure_endogenous")
    if not kept.any():
        raise LmmediagError("Every predetermined variable is in every equation, so none is fixed.")
    return delta[kept], labels[kept]


def local_influence(
    design: SystemDesign, fit: SystemFit, scheme: str, variable: Any, params: Any
) -> LocalInfluence:
    """See `SimultaneousResults.local_influence`."""
    check_choice("scheme", scheme, ("case_weight", *_VARIABLE_SCHEMES, *_STRUCTURE_SCHEMES))
    if fit.method != "fiml":
        raise LmmediagError("Local influence rests on the likelihood. Fit with method='fiml'.")
    if variable is not None and scheme not in _VARIABLE_SCHEMES:
        raise LmmediagError(f"variable= goes with 'endogenous' or 'predetermined', not {scheme!r}.")
    members = map(np.flatnonzero, fit.system.membership.T)
    chosen = select_parameters(params, design.names, dict(zip(design.equation_names, members)))
    if scheme in _STRUCTURE_SCHEMES:
        delta, labels = _structure(design, fit, scheme)
    elif scheme in _VARIABLE_SCHEMES:
        delta = perturbation.column(fit, _position(design, scheme, variable))
        labels, scheme = design.index, f"{scheme} {variable}"
    else:
        delta, labels = perturbation.case_weights(fit), design.index
    # Turn the basis so that its first axes determine the chosen coefficients. An equation's axes
    # are first put in units of its error, since those of two equations may differ by any factor.
    units = np.diag(np.sqrt(fit.sigma.diagonal())[fit.system.equation])
    turn = units @ np.linalg.qr(fit.at.change(units)[:, chosen], mode="complete")[0]
    information = turn.T @ perturbation.information(fit) @ turn
    return LocalInfluence(
        delta @ turn, information, labels, scheme=scheme, subset=np.arange(len(chosen))
    )
