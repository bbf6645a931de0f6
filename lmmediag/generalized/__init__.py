"""Mixed models for yes/no and count responses, on the weighted linear core."""
