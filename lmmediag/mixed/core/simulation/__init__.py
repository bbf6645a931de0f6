"""Data drawn from a fit, and the fits to them."""
