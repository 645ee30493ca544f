"""`jaxmc.sample` with no settings: its accuracy and intervals, a race with myFM, and its cost.

python benchmarks/sampler.py FOLDER_OF_DATA_SETS [accuracy] [splits] [side] [race] [sweep] [growth]
"""

import json
import os
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from common import in_new_process, ours, peak_gigabytes, per_iteration, seconds, show


def scores(task: Any) -> tuple[float, ...]:
    """RMSE, coverage, R̂ and ESS; then the RMSE with no Y, and that with a random Y over it."""
    import jaxmc

    useless = np.random.default_rng(1).normal(size=(len(task.A), 10))
    found = [jaxmc.sample(task.kept, Y) for Y in (task.Y, None, useless)]
    rmse, without, misled = (task.rmse(np.asarray(x.to_dense())) for x in found)
    covered = jaxmc.evaluate(found[0], np.where(task.held_out, task.A, np.nan)).coverage
    rhat, ess, *_ = found[0].diagnostics
    return rmse, covered, rhat, ess, without, misled / without


def accuracy() -> None:
    """Also with Y replaced by ten random columns, and with no Y."""
    from datasets import tasks

    show("data", "RMSE", "90% intervals cover", "R̂", "ESS", "RMSE, no Y", "random Y over no Y")
    for task in tasks(Path(sys.argv[1])):
        rmse, *others, misled = scores(task)
        show(task.name, f"{rmse:.4g}", *others, f"{misled:.4f}")


def splits() -> None:
    """The spectra have the fewest entries, so their figures depend most on which are hidden."""
    from datasets import tasks

    task = next(task for task in tasks(Path(sys.argv[1])) if task.name == "tecator")
    figures = []
    for seed in range(12):
        hidden = np.random.default_rng(seed).random(task.A.shape) < 0.9
        rmse, covered, *_, misled = scores(task._replace(held_out=hidden))
        figures.append((rmse, covered, misled))
    show("tecator, twelve splits", "RMSE", "90% intervals cover", "random Y over no Y")
    for summary in np.mean, np.min, np.max:
        show(summary.__name__, *(f"{x:.4g}" for x in summary(figures, axis=0)))


def side() -> None:
    import jaxmc
    from jaxmc.experiments import synthetic

    A, Y, U, V = synthetic(1000, 100, 5, 150)
    errors = np.asarray(jaxmc.sample(A, Y).to_dense()) - U @ V.T
    show("the paper's generator: relative error", np.sum(errors**2) / np.sum((U @ V.T) ** 2))

    rng = np.random.default_rng(0)
    telling = rng.random((400, 30)) < 0.3
    Y = scipy.sparse.csr_array(np.hstack([telling, rng.random((400, 3000)) < 0.02]), dtype=float)
    truth = telling @ rng.normal(size=(30, 3)) @ rng.normal(size=(3, 40)) / 2.5
    A = np.where(rng.random(truth.shape) < 0.08, rng.normal(truth, 0.3), np.nan)
    rmses = [np.sqrt(np.mean((jaxmc.sample(A, x).to_dense() - truth) ** 2)) for x in (Y, None)]
    show("30 telling features among 3,030 sparse ones: RMSE with, without", *map(float, rmses))


def myfm(A: Any, Y: np.ndarray, rows: np.ndarray, cols: np.ndarray, sweeps: int) -> np.ndarray:
    """Rank 10, with the genres and each line's set of ratings as features, in relation blocks."""
    from myfm import MyFMRegressor, RelationBlock

    def rated(A: Any) -> Any:
        mask = scipy.sparse.csr_array((np.ones(A.nnz), (A.row, A.col)), A.shape)
        return mask / np.sqrt(np.maximum(mask.sum(axis=1), 1))[:, None]

    n, m = A.shape
    groups = [scipy.sparse.eye(n), scipy.sparse.csr_array(Y), rated(A)]
    groups += [scipy.sparse.eye(m), rated(A.T)]
    tables = [scipy.sparse.csr_matrix(scipy.sparse.hstack(x)) for x in (groups[:3], groups[3:])]

    def blocks(*index: np.ndarray) -> list[Any]:
        return list(map(RelationBlock, index, tables))

    model = MyFMRegressor(rank=10).fit(
        None,
        A.data,
        blocks(A.row, A.col),
        n_iter=sweeps,
        n_kept_samples=sweeps - 10,
        group_shapes=[group.shape[1] for group in groups],
        callback=lambda *_: (False, None),
    )
    return model.predict(None, blocks(rows, cols))


def run_race(folder: str, sweeps: str) -> float:
    A, held = (scipy.sparse.load_npz(Path(folder, name)) for name in ("A.npz", "held.npz"))
    Y = np.load(Path(folder, "Y.npy"))
    if int(sweeps):
        guess = myfm(A, Y, held.row, held.col, int(sweeps))
    else:
        import jaxmc

        guess = jaxmc.sample(A, Y).predict_at(held.row, held.col)
    return float(np.sqrt(np.mean((np.clip(guess, 0.5, 5) - held.data) ** 2)))


def race() -> None:
    """New processes, with their imports. The first leaves its compiled code for the second."""
    from datasets import tasks

    task = next(tasks(Path(sys.argv[1])))
    show("ml-latest-small", "RMSE", "seconds")
    with tempfile.TemporaryDirectory() as folder:
        for name, X in {"A": task.kept, "held": np.where(task.held_out, task.A, 0)}.items():
            scipy.sparse.save_npz(Path(folder, name), scipy.sparse.coo_array(np.nan_to_num(X)))
        np.save(Path(folder, "Y.npy"), task.Y)
        os.environ["JAXMC_CACHE"] = str(Path(folder, "cache"))
        for sweeps in 0, 0, 100, 200:
            run = ["--run", "race", folder, sweeps]
            found: list[float] = []
            took = seconds(lambda run=run, found=found: found.append(in_new_process(*run)))
            show(f"myFM, {sweeps} sweeps" if sweeps else "jaxmc", f"{found[0]:.4f}", took)
    os.environ["JAXMC_CACHE"] = ""


def sweep() -> None:
    """A sweep has an offset for each line, and so has the `als` beside it."""
    import jaxmc
    from jaxmc.experiments import synthetic

    show("10 million entries, rank", "sweep, s", "als iteration, s", "ratio")
    als = {"method": "als", "offsets": "both"}
    for rank in 10, 20:
        A, Y, *_ = synthetic(10_000, 10_000, rank, 20)
        observed = jaxmc.observe(A)
        start = ours(observed, Y, rank, 1, **als)

        def fit(count: int, A: Any = observed, Y: Any = Y, start: Any = start) -> Any:
            return ours(A, Y, start.rank, count, init=start, **als)

        def sample(draws: int, A: Any = observed, Y: Any = Y, start: Any = start) -> Any:
            return jaxmc.sample(A, Y, rank=start.rank, draws=draws, chains=1, init=start)

        # The set-up takes as long as a hundred sweeps, and its drift would swamp a few.
        few, more = (seconds(lambda draws=draws: sample(draws), 2) for draws in (30, 180))
        mine = (more - few) / 200  # with the warm-up, which is a third as long as the draws
        theirs = per_iteration(fit, 40, repeats=2)
        show(rank, mine, theirs, mine / theirs)


def run_growth(rows: str) -> list[float]:
    import jaxmc
    from jaxmc.experiments import synthetic

    A, Y, *_ = synthetic(int(rows), 2000, 5, 5, missing=0.99)
    A.data += 0.3 * np.random.default_rng(0).normal(size=A.nnz)
    return [A.nnz, seconds(lambda: jaxmc.sample(A, Y)), peak_gigabytes()]


def growth() -> None:
    show("rows", "entries", "seconds, with compiling", "peak GB")
    for rows in 50_000, 500_000:
        show(rows, *in_new_process("--run", "growth", rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "--run":
        print(json.dumps({"race": run_race, "growth": run_growth}[sys.argv[2]](*sys.argv[3:])))
    else:
        os.environ["JAXMC_CACHE"] = ""
        parts = {part.__name__: part for part in (accuracy, splits, side, race, sweep, growth)}
        for name in sys.argv[2:] or parts:
            parts[name]()
