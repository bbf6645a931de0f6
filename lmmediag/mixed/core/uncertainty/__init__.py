"""Covariances, curvature and profile limits at a fit."""
