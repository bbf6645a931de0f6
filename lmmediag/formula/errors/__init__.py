"""From what me() and me_cov say to a model of the measurement error."""
