"""From the values of terms to the columns of a model matrix."""
