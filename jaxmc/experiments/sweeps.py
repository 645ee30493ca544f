"""The paper's sweeps over n, m, d and k, and its residual curves."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import TYPE_CHECKING

import jaxmc
from jaxmc.data.messages import Message, Option
from jaxmc.data.types import StrPath
from jaxmc.experiments.generator import Synthetic, check_design, synthetic
from jaxmc.experiments.journal import Journal, Row
from jaxmc.experiments.metrics import METRICS, evaluate
from jaxmc.experiments.trials import TRIAL_COLUMNS, Methods, find_solvers, run_all, run_trial
from jaxmc.lowrank.settings import Settings
from jaxmc.observed import float_type
from jaxmc.runtime.arguments import check_choice, check_count
from jaxmc.solvers import METHODS

if TYPE_CHECKING:
    import pandas as pd

BASE = {"n": 1000, "m": 100, "k": 5, "d": 150}
SWEEPS = {
    "n": (100, 200, 400, 800, 1000, 2000, 5000, 10000),
    "m": (100, 200, 400, 800, 1000, 2000, 5000, 10000),
    "d": (10, 50, 100, 150, 200, 250, 500, 1000),
    "k": (5, 10, 15, 20, 25, 30, 35, 40),
}
RESIDUALS = ("projection_residual", "copy_residual", "dual_residual")

_QUICK = {"n": (200, 400, 1000), "m": (100, 200, 400), "d": (10, 50, 150), "k": (5, 10, 15)}


def sweep(
    name: str,
    path: StrPath,
    *,
    methods: Methods | None = None,
    values: Sequence[int] | None = None,
    trials: int | None = None,
    quick: bool = False,
    published: bool = False,
    lam: float = 0.01,
    gamma: float = 0.2,
    missing: float = 0.9,
    noise: float = 2.0,
    seed: int = 0,
    progress: bool | None = None,
    **sizes: int,
) -> "pd.DataFrame":
    """Fit every method at every value of one size, and return a line for each trial.

    Args:
        name: The size that varies: "n", "m", "d" or "k".
        path: The CSV that gets each line as it is measured. Lines that it has are not run again.
        methods: Names or solver objects, or a dict that gives them names. By default, all.
        values: The values of the size. By default, the paper's eight.
        trials: Problems at each size. By default, the paper's 20.
        quick: Make those defaults three small values and two trials.
        published: Give the baselines named in `methods` the paper's settings.
        lam: λ.
        gamma: γ.
        missing: The share of entries that is hidden.
        noise: The standard deviation of the noise in Y.
        seed: Trial t uses seed + t, so every method sees the same problems.
        progress: Show a bar. None shows one on a terminal or in a notebook.
        **sizes: n, m, k or d, to hold at other values than 1000, 100, 5 and 150.
    """
    check_choice("name", str(name), SWEEPS)
    if name in sizes:
        raise ValueError(f"{name} is the size that this sweep varies. Give its values instead.")
    values = (_QUICK if quick else SWEEPS)[name] if values is None else values
    shapes = [_shape(sizes | {name: value}, missing, noise) for value in dict.fromkeys(values)]
    if not shapes:
        raise ValueError(
            Message(Option("values"), f" is empty. Give at least one value of {name}.")
        )
    trials = check_count("trials", (2 if quick else 20) if trials is None else trials)
    solvers = find_solvers(list(METHODS) if methods is None else methods, published)
    settings = _settings(lam, gamma, missing, noise, seed)
    held = {size: value for size, value in shapes[0].items() if size != name}
    keys = ("sweep", *BASE, "method", "trial")
    journal = Journal(path, keys, (*METRICS, *TRIAL_COLUMNS), settings)
    journal.require(held, sweep=name)
    draw = lru_cache(1)(partial(synthetic, missing=missing, noise=noise))

    def measure(run: Row) -> Row:
        own = seed + run["trial"]
        problem = draw(*(run[size] for size in BASE), own)
        given = {"rank": run["k"], "lam": lam, "gamma": gamma, "method": solvers[run["method"]]}
        score = partial(evaluate, problem=problem)
        return run_trial(problem.A, problem.Y, score, seed=own, **given)

    runs = [
        {"sweep": name, **shape, "method": method, "trial": trial}
        for shape in shapes
        for trial in range(trials)
        for method in solvers
    ]
    return run_all(journal, runs, solvers, measure, name, progress)


def residual_curves(
    path: StrPath,
    *,
    methods: Methods = ("admm_paper", "admm"),
    iterations: int = 30,
    lam: float = 0.01,
    gamma: float = 0.2,
    missing: float = 0.9,
    noise: float = 2.0,
    seed: int = 0,
    progress: bool | None = None,
    **sizes: int,
) -> "pd.DataFrame":
    """ADMM's primal and dual residuals after each iteration, on one synthetic problem.

    The arguments are those of `sweep`. A fit does not record the dual residual, so each point is
    a fit of that many iterations, measured by `jaxmc.check_convergence`.
    """
    shape, solvers = _shape(sizes, missing, noise), find_solvers(methods)
    settings = _settings(lam, gamma, missing, noise, seed)
    journal = Journal(path, (*BASE, "method", "iteration"), (*RESIDUALS, "solver"), settings)
    problem: Synthetic = synthetic(**shape, seed=seed, missing=missing, noise=noise)
    A = jaxmc.observe(problem.A)
    fit = partial(jaxmc.fit, A, problem.Y, rank=shape["k"], lam=lam, gamma=gamma, tol=0, seed=seed)

    def measure(run: Row) -> Row:
        model = fit(method=solvers[run["method"]], max_iter=run["iteration"])
        check = jaxmc.check_convergence(model, A, problem.Y)
        return {name: float(getattr(check, name)) for name in RESIDUALS}

    steps = range(1, check_count("iterations", iterations) + 1)
    runs = [{**shape, "method": method, "iteration": t} for method in solvers for t in steps]
    return run_all(journal, runs, solvers, measure, "n", progress)


def _shape(sizes: dict[str, int], missing: float, noise: float) -> dict[str, int]:
    if unknown := sizes.keys() - BASE.keys():
        raise TypeError(f"{min(unknown)} is not an argument. The sizes are n, m, k and d.")
    shape = BASE | sizes
    check_design(**shape, missing=missing, noise=noise)
    return shape


def _settings(
    lam: float, gamma: float, missing: float, noise: float, seed: int
) -> dict[str, object]:
    Settings(1, lam, gamma)
    numbers = {"lam": lam, "gamma": gamma, "missing": missing, "noise": noise}
    fixed = {"seed": check_count("seed", seed, 0), "dtype": float_type().name}
    return {name: float(value) for name, value in numbers.items()} | fixed
