"""The loop that runs every method, and the methods that reach the optimum."""
