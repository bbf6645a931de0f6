"""Checks of the assumptions behind a mixed model's default intervals."""
