"""A mixed model's results in the layouts of R's broom.mixed."""

from __future__ import annotations

from lmmediag.mixed.diagnosed import MixedDiagnostics


class TidyTables(MixedDiagnostics):
    """The part of `MixedMEResults` that gives `tidy`, `glance` and `augment`."""
