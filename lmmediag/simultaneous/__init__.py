"""Linear simultaneous-equations models."""

from lmmediag.simultaneous.model import SimultaneousModel

__all__ = ["SimultaneousModel"]
