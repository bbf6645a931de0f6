"""A model of the mismeasured covariates themselves, for regression calibration."""
