"""Rows, columns and labels of the caller's data frame."""
