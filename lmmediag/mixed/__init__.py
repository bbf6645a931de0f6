"""The linear mixed model with measurement error."""
