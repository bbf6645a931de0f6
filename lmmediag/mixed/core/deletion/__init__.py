"""What the estimates would be without a case, a group or any set of rows."""
