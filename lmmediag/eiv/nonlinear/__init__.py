"""Nonlinear regression with error in the response and the covariates."""

from lmmediag.eiv.nonlinear.model import NonlinearMEModel

__all__ = ["NonlinearMEModel"]
