"""A fit as a summary, as tables, as plots and as a report."""
