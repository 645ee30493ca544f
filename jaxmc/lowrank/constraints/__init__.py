"""Each constraint, with its checks, its projection and its coordinates."""
