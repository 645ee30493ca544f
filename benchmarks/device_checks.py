"""The checks of `on_device.py`. Each raises if the device is wrong, or says how near it is."""

import hashlib
import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from common import on_host

import jaxmc
from jaxmc.constraints import PSD, Linear, NonNegative
from jaxmc.experiments import synthetic
from jaxmc.runtime import call_context as calling
from jaxmc.runtime import compiling
from jaxmc.runtime.devices import core_count
from jaxmc.solvers import METHODS

N, M = 600, 400  # sparse on any device, and too wide for a table
PROBLEM = synthetic(N, M, 3, 7, missing=0.94)
A, Y, TRUTH = PROBLEM.A, PROBLEM.Y, PROBLEM.U @ PROBLEM.V.T
SETTINGS = {"rank": 3, "lam": 0.01, "gamma": 0.5}
Figures = dict[str, Any]


def use_the_device() -> None:
    """For small problems too. A CPU stands in with an accelerator's kernels and its own options."""
    calling.SMALL_WORK = 0
    if jax.default_backend() == "cpu":
        jax.default_backend, compiling._options = lambda: "gpu", on_host(compiling._options)


def agreement(work: Callable[[], Any], limit: float) -> Figures:
    """The relative distance between what the device and the host make of the same call."""
    warnings.simplefilter("ignore")
    found, expected = np.asarray(work(), float), np.asarray(on_host(work)(), float)
    distance = float(np.linalg.norm(found - expected) / np.linalg.norm(expected))
    assert distance < limit, f"{distance:.1e} from the host's answer; the limit is {limit:.0e}"
    return {"distance": distance, "note": f"{distance:.1e} from the host's answer"}


def properties(options: Namespace) -> Figures:
    tests = "property_tests/test_updates.py" if options.small else "property_tests"
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--tb=line",
        "-n",
        str(core_count() // 2),
        tests,
    ]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr + done.stdout
    return {"note": done.stdout.splitlines()[-1]}


def method(name: str, _: Namespace) -> Figures:
    fit = partial(jaxmc.fit, A, Y, **SETTINGS, method=name, max_iter=12, tol=0)
    return agreement(lambda: fit().to_dense(), 1e-2)


def constraint(name: str, _: Namespace) -> Figures:
    square = (synthetic(N, N, 1, 1, missing=0.94).A != 0) * (PROBLEM.U @ PROBLEM.U.T)
    given, entries = {
        "NonNegative": (NonNegative(), A),
        "Linear": (Linear(np.ones(M), TRUTH.sum(axis=1)), A),
        "PSD": (PSD(), square),
    }[name]
    return agreement(lambda: jaxmc.fit(entries, Y, **SETTINGS, constraints=given).to_dense(), 1e-2)


def high_rank(_: Namespace) -> Figures:
    A, Y, *_ = synthetic(3000, 2000, 24, 7, missing=0.94)  # enough for conjugate gradients
    fit = partial(jaxmc.fit, A, Y, **SETTINGS | {"rank": 32}, max_iter=12, tol=0)
    return agreement(lambda: fit().objective, 1e-2)


def gradient(_: Namespace) -> Figures:
    def loss(penalties: jax.Array, observed: jaxmc.Observed) -> jax.Array:
        model = jaxmc.fit(observed, Y, rank=3, lam=penalties[0], gamma=penalties[1])
        return ((model.to_dense() - TRUTH) ** 2).mean()

    point = np.array([0.01, 0.5], np.float32)
    return agreement(lambda: point * jax.grad(loss)(point, jaxmc.observe(A)), 2e-2)


def sample(_: Namespace) -> Figures:
    """Few sweeps from one start, since chains amplify their rounding."""
    start = on_host(jaxmc.fit)(A, Y, **SETTINGS)
    return agreement(lambda: jaxmc.sample(A, Y, rank=3, draws=4, init=start).to_dense(), 2e-2)


def table() -> tuple[pd.DataFrame, pd.DataFrame]:
    """500 × 20, with a column of text; and the same with a fifth of the numbers hidden."""
    rng = np.random.default_rng(0)
    numbers = rng.standard_normal((500, 3)) @ rng.standard_normal((3, 19))
    whole = pd.DataFrame(numbers + 0.3 * rng.standard_normal(numbers.shape)).add_prefix("x")
    kind = np.where(numbers[:, 0] > 0, "high", "low")
    return whole.assign(kind=kind), whole.mask(rng.random(whole.shape) < 0.2).assign(kind=kind)


def complete(_: Namespace) -> Figures:
    """Whole chains part ways, so it is their errors that must agree."""
    whole, given = table()

    def error() -> float:
        return np.linalg.norm(jaxmc.complete(given).iloc[:, :-1] - whole.iloc[:, :-1])

    return agreement(error, 3e-2)


def start(function: str, *arguments: str, **environment: str) -> subprocess.Popen:
    """A new process that runs a function of this module on the device, and prints its result."""
    code = f"import sys, device_checks as d; d.use_the_device(); print(d.{function}(*sys.argv[1:]))"
    path = os.pathsep.join(sys.path)
    command, env = [sys.executable, "-c", code, *arguments], os.environ | {"PYTHONPATH": path}
    return subprocess.Popen(command, env=env | environment, stdout=subprocess.PIPE, text=True)


def printed(process: subprocess.Popen) -> str:
    output = process.communicate()[0]
    assert process.returncode == 0, f"a second process ended with status {process.returncode}"
    return output.strip()


def bits(array: Any) -> str:
    return hashlib.sha256(np.asarray(array).tobytes()).hexdigest()


def long_fit(checkpoint: str | None = None) -> str:
    how = {"offsets": "both", "standardize": "both", "max_iter": 300, "tol": 0}
    return bits(jaxmc.fit(A, Y, **SETTINGS, **how, checkpoint=checkpoint).U)


def resume(_: Namespace) -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        path, os.environ["JAXMC_CACHE"] = Path(folder, "fit.ckpt"), str(Path(folder, "cache"))
        with start("long_fit", str(path)) as process:
            while not path.exists() and process.poll() is None:
                time.sleep(0.002)
            process.kill()
        assert process.returncode == -signal.SIGKILL, "the fit ended before it could be killed"
        reached = len(np.load(path)["history"])
        assert long_fit(str(path)) == long_fit(), "the resumed fit ends elsewhere"
    return {"note": f"killed after {reached} of 300 iterations; the same bits at the end"}


def counted_fit() -> str:
    """A fit's bits, and how many programs it had to lower."""
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, fun_name="", **__: events.append(fun_name) if "mlir" in event else None
    )
    found = bits(jaxmc.fit(A, Y, **SETTINGS).U)
    return f"{found} {sum('advance' in name or 'begin' in name for name in events)}"


def cache(_: Namespace) -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        first, second = (
            printed(start("counted_fit", JAXMC_CACHE=folder)).split() for _ in range(2)
        )
    assert int(first[1]) > 0 == int(second[1]), "the second process compiled again"
    assert first[0] == second[0], "the kept code gives another result"
    return {"note": "the second process compiled nothing, and has the same bits"}


def drawn() -> str:
    return bits(jaxmc.sample(A, Y, rank=3, draws=20).to_dense())


def seed(_: Namespace) -> Figures:
    with start("drawn") as other:
        assert drawn() == printed(other), "two processes drew different fills from one seed"
    return {"note": "two processes, each compiling for itself, have the same bits"}


def movielens(options: Namespace) -> Figures:
    from datasets import tasks

    task, errors = next(tasks(options.data)), []

    def error() -> float:
        errors.append(task.rmse(np.asarray(jaxmc.fit(task.kept, task.Y).to_dense())))
        return errors[-1]

    found = agreement(error, 5e-3)
    return found | {"note": "held-out RMSE {:.4f}, and {:.4f} on the host".format(*errors)}


PARTS: dict[str, Callable[[Namespace], Figures]] = {
    **{part.__name__: part for part in (properties, movielens, complete, seed, sample, gradient)},
    **{part.__name__: part for part in (resume, cache, high_rank)},
    **{f"constraint/{x}": partial(constraint, x) for x in ("NonNegative", "Linear", "PSD")},
    **{f"method/{name}": partial(method, name) for name in METHODS},
}
