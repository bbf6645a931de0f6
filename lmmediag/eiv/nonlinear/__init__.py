"""Nonlinear regression with error in the response and the covariates."""
