"""Summary tables, plots and reports."""

from lmmediag.output.summary import Summary

__all__ = ["Summary"]
