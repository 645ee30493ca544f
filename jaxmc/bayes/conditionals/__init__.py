"""The conditional distributions that both models draw from."""
