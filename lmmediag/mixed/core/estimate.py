"""From a problem and the caller's options to a fit, or to an error that says why there is none."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from lmmediag.exceptions import ConvergenceWarning, FitError, LmmediagError
from lmmediag.mixed.core.fit import Fit
from lmmediag.mixed.core.identification import identified_part
from lmmediag.mixed.core.problem import Problem
from lmmediag.mixed.core.refusal import too_much_error
from lmmediag.mixed.core.shrinkage import Shrinkage, choose_penalty
from lmmediag.mixed.core.solvers.solve import Settings, solve_problem
from lmmediag.support.arrays import FloatArray
from lmmediag.support.options import check_choice, check_count
from lmmediag.support.warn import warn_at_caller


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `fit`, `fit_liu` and `fit_ridge`."""

    reml: bool
    method: str | None
    cov_type: str
    ddf: str | None
    maxiter: int
    tol: float
    shrinkage: Shrinkage | None = None
    cluster: tuple[str, ...] | None = None
    n_agq: int = 1  # a generalized model's

    def __post_init__(self) -> None:
        if not isinstance(self.reml, (bool, np.bool_)):
            raise LmmediagError(f"reml must be True or False; got {self.reml!r}.")
        if self.method is not None:
            check_choice("method", self.method, ("zare", "newton"))
        check_choice("cov_type", self.cov_type, ("sandwich", "information", "cluster"))
        if self.ddf is not None:
            check_choice("ddf", self.ddf, ("satterthwaite", "kenward-roger"))
        if self.ddf is not None and self.cov_type == "cluster":
            raise LmmediagError(
                "cov_type='cluster' has degrees of freedom of its own, one fewer than the "
                "clusters. Leave out ddf=."
            )
        if self.ddf == "kenward-roger" and not self.reml:
            raise LmmediagError(
                "ddf='kenward-roger' is defined for REML estimates. Add reml=True, or use "
                "ddf='satterthwaite'."
            )
        check_count("maxiter", self.maxiter)
        if not isinstance(self.tol, Real) or not 0 < self.tol < 1:
            raise LmmediagError(f"tol must lie between 0 and 1, such as 1e-9; got {self.tol!r}.")

    def settings(self, problem: Problem) -> Settings:
        """The solver's settings, without any penalty."""
        independent = problem.components.independent
        if self.method == "zare" and not independent:
            raise LmmediagError(
                "method='zare' needs independent variance components, and the model has "
                "correlated ones. Use method='newton', or write (x||g) in place of (x|g)."
            )
        method = self.method or ("zare" if independent else "newton")
        identified = identified_part(problem) if self.reml else None
        return Settings(bool(self.reml), method, self.maxiter, self.tol, identified=identified)


def fit_problem(problem: Problem, exog: FloatArray, options: FitOptions) -> tuple[Fit, FitOptions]:
    """The fit, and the options with any default d or alpha filled in."""
    fit = solved(problem, options.settings(problem))
    if options.shrinkage is not None:
        shrinkage, penalty = choose_penalty(options.shrinkage, fit, exog)
        options = replace(options, shrinkage=shrinkage)
        fit = solved(problem, replace(fit.settings, penalty=penalty), fit.theta)
    if not fit.converged:
        warn_at_caller(_unfinished(fit), ConvergenceWarning)
    return fit, options


def solved(problem: Problem, settings: Settings, start: FloatArray | None = None) -> Fit:
    """The fit under these settings, or the error that says why there is none."""
    with problem.threads():
        solution, share = solve_problem(problem, settings, start)
    if share < 1.0:
        raise too_much_error(problem, settings, share)
    if not np.isfinite(solution.state.deviance[0]):
        raise FitError(
            "The likelihood cannot be evaluated, because the model leaves no residual variance. "
            "Check that the response is not computed from the covariates or the groups."
        )
    return Fit.from_solution(problem, settings, solution)


def _unfinished(fit: Fit) -> str:
    if fit.theta.max(initial=0.0) > 1e8:
        cause = (
            "the residual variance is heading for zero. Check whether the response is constant "
            "within groups, and if so model the group means"
        )
    elif fit.iterations >= fit.settings.maxiter:
        cause = "it ran out of iterations. Raise maxiter, or simplify the random terms"
    else:
        cause = "no step improves the likelihood. Simplify the random terms"
    return f"The fit did not converge in {fit.iterations} iterations: {cause}."
