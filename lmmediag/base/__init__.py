"""What the results of every family share."""
