"""The linear errors-in-variables model with no error in the equation."""
