"""Finds λ and γ by gradient descent on the held-out error, then fits all the entries."""

import numpy as np

import jaxmc
from jaxmc.experiments import relative_error, synthetic

problem = synthetic(n=300, m=60, k=3, d=20, missing=0.85)
A = problem.A.copy()
A.data += 0.1 * np.random.default_rng(0).standard_normal(A.nnz)

tuned = jaxmc.tune(A, problem.Y, rank=3)
for trial in tuned.path:
    print(f"lam={trial.lam:<10.3g}gamma={trial.gamma:<10.3g}held-out RMSE {trial.loss:.4f}")

model = jaxmc.fit(A, problem.Y, **tuned.settings)
print(model)
print(f"Relative error against the true matrix: {relative_error(model, problem):.4f}")
