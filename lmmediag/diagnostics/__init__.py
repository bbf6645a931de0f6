"""What every model family shares: refits, local influence, envelopes and outlier tests."""

from lmmediag.diagnostics.curvature import LocalInfluence
from lmmediag.diagnostics.envelope import Envelope

__all__ = ["Envelope", "LocalInfluence"]
