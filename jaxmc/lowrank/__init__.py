"""`fit`: the paper's problem, its solvers, its settings and its derivatives."""
