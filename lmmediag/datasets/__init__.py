"""The data sets of the papers that lmmediag implements.

Each loader returns a new frame, with rows labelled as the published analyses number them.
"""

from lmmediag.datasets._loaders import (
    load_aerosol,
    load_boston,
    load_diabetes,
    load_grubbs,
    load_health_club,
    load_metallic_oxide,
    load_uk_economy,
    load_ultrasonic,
)

__all__ = [
    "load_aerosol",
    "load_boston",
    "load_diabetes",
    "load_grubbs",
    "load_health_club",
    "load_metallic_oxide",
    "load_uk_economy",
    "load_ultrasonic",
]
