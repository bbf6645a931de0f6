"""From a term's expressions to values in rows."""
