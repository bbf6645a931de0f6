"""Linear, nonlinear and generalized linear errors-in-variables models."""

from lmmediag.eiv.glm.model import GLMMEModel
from lmmediag.eiv.linear.model import LinearMEModel
from lmmediag.eiv.nonlinear.model import NonlinearMEModel

__all__ = ["GLMMEModel", "LinearMEModel", "NonlinearMEModel"]
