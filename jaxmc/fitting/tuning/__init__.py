"""Choosing settings on held-out entries: by gradient in `tune`, and by search in `fit`."""
