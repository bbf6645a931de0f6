"""The linear mixed model with measurement error."""

from lmmediag.mixed import model  # noqa: F401  (it tells the results which class to load)
