"""Files in and out."""

from lmmediag.io.reading import read_table

__all__ = ["read_table"]
