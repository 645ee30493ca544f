"""The cost of a gradient and of Huber's loss, and `tune` beside a 7 × 7 grid, once compiled.

python benchmarks/gradients.py [FOLDER_OF_DATA_SETS]
"""

import itertools
import sys
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import GAMMA, LAM, seconds, show
from datasets import tasks

import jaxmc
from jaxmc.experiments import synthetic


def rmse(model: jaxmc.Model, held: jaxmc.Observed) -> jax.Array:
    return jnp.sqrt(jnp.mean((model.predict_at(held.rows, held.cols) - held.values) ** 2))


def gradient_cost(name: str, A: Any, Y: np.ndarray, rank: int, point: tuple[float, float]) -> None:
    def loss(point: jax.Array, kept: jaxmc.Observed, held: jaxmc.Observed) -> jax.Array:
        return rmse(jaxmc.fit(kept, Y, rank=rank, lam=point[0], gamma=point[1]), held)

    arguments = jnp.array(point), *jaxmc.observe(A).split(0.2)
    value, both = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    assert np.isfinite(both(*arguments)[1]).all()
    fit, gradient = seconds(lambda: value(*arguments), 4), seconds(lambda: both(*arguments), 3)
    show(name, fit, gradient, gradient / fit)


def huber_cost(name: str, A: Any, Y: np.ndarray, rank: int) -> None:
    """With noise, and one entry in twenty far off. The squared fit has the noise alone."""
    clean, rng = jaxmc.observe(A), np.random.default_rng(0)
    spread = float(clean.values.std())
    clean = clean.replace(values=rng.normal(clean.values, 0.2 * spread))
    wild = (rng.random(len(clean)) < 0.05) * rng.normal(0, 10 * spread, len(clean))
    given = clean.replace(values=clean.values + wild)
    fit = partial(jaxmc.fit, Y=Y, rank=rank, lam=LAM, gamma=4 * spread)
    delta = fit(given, loss="huber").settings["delta"]
    ways = partial(fit, clean), partial(fit, given, delta=delta), partial(fit, given, loss="huber")
    squared, *others = (seconds(way, 4) for way in ways)
    show(name, squared, *(x / squared for x in others))


def against_grid(name: str, A: Any, Y: np.ndarray, rank: int) -> None:
    kept, held = jaxmc.observe(A).split(0.2)
    errors = []

    def grid() -> None:
        for lam, gamma in itertools.product(np.logspace(-4, 2, 7), np.logspace(-2, 2, 7)):
            errors.append(float(rmse(jaxmc.fit(kept, Y, rank=rank, lam=lam, gamma=gamma), held)))

    tuned = jaxmc.tune(kept, Y, rank=rank, held_out=held)
    tuning = seconds(lambda: jaxmc.tune(kept, Y, rank=rank, held_out=held))
    rmse(jaxmc.fit(kept, Y, **tuned.settings), held)
    searching = seconds(grid)
    show(
        name,
        f"{tuned.loss:.4g}",
        f"{min(errors):.4g}",
        len(tuned.path),
        tuning,
        searching,
        tuning / searching,
    )


small, large = synthetic(1000, 100, 5, 150), synthetic(4000, 4000, 5, 150)
noisy = small.A.copy()
noisy.data += 0.2 * np.random.default_rng(0).standard_normal(noisy.nnz)
real = [
    (task.name, task.kept - np.nanmean(task.kept), task.standard_side, task.rank)
    for task in (tasks(Path(sys.argv[1])) if len(sys.argv) > 1 else ())
    if task.name in ("tecator", "mice-protein")
]

show("problem", "fit, s", "fit and gradient, s", "ratio")
gradient_cost("1000 × 100", small.A, small.Y, 5, (LAM, GAMMA))
gradient_cost("4000 × 4000", large.A, large.Y, 5, (LAM, GAMMA))
for case in real:
    gradient_cost(*case, (0.1, 1.0))
show("problem", "squared fit, s", "Huber's, in fits", "and with its δ chosen")
huber_cost("1000 × 100", small.A, small.Y, 5)
huber_cost("4000 × 4000", large.A, large.Y, 5)
show("problem", "tuned RMSE", "grid's best", "steps", "tune, s", "grid, s", "ratio")
for case in [("1000 × 100 with noise", noisy, small.Y, 5), *real]:
    against_grid(*case)
