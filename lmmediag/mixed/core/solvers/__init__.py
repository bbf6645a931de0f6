"""Find the variance ratios at which the corrected likelihood has its proper local maximum."""
