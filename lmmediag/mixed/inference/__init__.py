"""Intervals, predictions, and other fits to set beside this one."""
