"""The functions and operators that may stand inside a term, with R's meaning."""
