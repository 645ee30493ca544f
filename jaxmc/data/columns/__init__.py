"""What a column holds and what a gap is: one rule for frames and for files."""
