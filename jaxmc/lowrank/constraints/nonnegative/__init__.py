"""`NonNegative`: U ≥ 0 and V ≥ 0."""
