"""What a release offers, described so that a later one can be held to it.

`python -m tests.released FOLDER`, run on a release, writes that release's fixtures. Use the lowest
versions of the dependencies, since they cannot open the pickles of newer ones.
"""

import contextlib
import dataclasses
import inspect
import json
import pickle
import sys
import warnings
from importlib import import_module
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import optax
import pandas as pd

import jaxmc
from jaxmc.bayes import calls
from jaxmc.bayes.chains.sizes import Sizes
from jaxmc.bayes.table import setup
from jaxmc.cli import program
from jaxmc.constraints import Linear, NonNegative
from jaxmc.sklearn import LowRankImputer, TableImputer
from tests.helpers import SETTINGS, fit_frames, frames, sample

MODULES = "", ".solvers", ".experiments", ".plot", ".sklearn", ".files", ".constraints"
TABLE, SIDE = frames()
A, Y, _ = sample()
SPARSE = sample(seen=0.2).A  # few enough entries for the sparse kernel
WIDE = sample(n=12, m=260, seen=0.3).A  # too wide for a table
NARROW = TABLE.iloc[:, :2].rename(columns=str).join(SIDE[["year", "kind"]])
CHECKPOINTS = {
    "admm": "admm",
    "als": "als",
    "admm_paper": "admm_paper",
    "adam": jaxmc.solvers.ScaledGD(optimizer=optax.adam(0.05)),
}


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe(value):
    if not inspect.isclass(value):
        return {"parameters": parameters(value)} if callable(value) else {}
    own = [base for base in value.__mro__ if base.__module__.startswith("jaxmc")]
    names = {name for base in own for name in vars(base) if not name.startswith("_")}
    members = {name: describe(getattr(value, name)) for name in sorted(names)}
    if dataclasses.is_dataclass(value):
        members |= {field.name: {} for field in dataclasses.fields(value)}
    made = {} if issubclass(value, Warning) else {"parameters": parameters(value)}
    return made | {"members": members}


def names():
    modules = [import_module(f"jaxmc{name}") for name in MODULES]
    return {m.__name__: {name: describe(getattr(m, name)) for name in m.__all__} for m in modules}


def flags(command=program, path="jaxmc"):
    found = {path: {p.name: sorted(p.opts + p.secondary_opts) for p in command.params}}
    for name, inner in getattr(command, "commands", {}).items():
        found |= flags(inner, f"{path} {name}")
    return found


def objects():
    imputer = LowRankImputer(**SETTINGS, offsets="both", side_columns=["year", "kind"])
    return {
        "model": fit_frames(TABLE, SIDE),
        "observed": jaxmc.observe(SPARSE),
        "imputer": imputer.fit(mixed()),
    }


def mixed():
    return TABLE.rename(columns=str).join(SIDE[["year", "kind"]])


def answers(model, observed, imputer):
    found = {
        "dense": model.to_dense(),
        "transform": model.transform(TABLE, SIDE),
        "top": model.top_n("film3", n=3).scores,
        "values": observed.values,
        "refit": jaxmc.fit(observed, Y, **SETTINGS).objective,
        "imputed": imputer.transform(mixed()).iloc[:, :-2],
    }
    return {name: np.asarray(value, float) for name, value in found.items()}


def resume(method, path, max_iter):
    return jaxmc.fit(A, Y, **SETTINGS, method=method, max_iter=max_iter, tol=0, checkpoint=path)


def sample_narrow(checkpoint=None):
    return jaxmc.sample(NARROW, rank=1, draws=6, chains=1, checkpoint=checkpoint)


def sampled_objects():
    few = mock.patch.object(setup, "table_sizes", lambda *_: Sizes(1, 5, 1, 10, 6, 16))
    matrix = jaxmc.sample(WIDE, rank=1, draws=4, chains=1)
    with few:  # to keep the files small
        return {
            "posterior": matrix,
            "table_imputer": TableImputer().fit(NARROW),
        }


def sampled_answers(posterior, table_imputer):
    found = {
        "posterior": posterior.to_dense(),
        "interval": posterior.interval(np.arange(9), np.arange(9)),
        "table": table_imputer.posterior_.to_dense().iloc[:, :2],
    }
    return {name: np.asarray(value, float) for name, value in found.items()}


def panel():
    rng, unit, week = np.random.default_rng(0), *np.divmod(np.arange(48), 6)
    values = rng.standard_normal((8, 2))[unit] + week[:, None] / 3 + rng.random((48, 2)) / 4
    values = np.where(rng.random((48, 2)) < 0.15, np.nan, values)
    return pd.DataFrame({"unit": [f"u{i}" for i in unit], "week": week}).join(
        pd.DataFrame(values, columns=["x", "y"])
    )


def constrained(**options):
    """The release hashed the totals over the length of C, which for four ones is exact."""
    four = 1.0 * (np.arange(A.shape[1]) < 4)
    given = [NonNegative(), Linear(four, 4 * np.nanmean(np.abs(A), axis=1))]
    across = {"col_side": np.cos(np.arange(A.shape[1])), "col_lam": 0.1, "constraints": given}
    return jaxmc.fit(np.abs(A), Y, **SETTINGS, **across, tol=0, **{"max_iter": 40} | options)


def centred(**options):
    """The release hashed its centres. These are summed in one order on any CPU."""
    how = {"offsets": "columns", "shrinkage": 5 * 2**-1.25}
    return jaxmc.fit(SPARSE, Y, **SETTINGS, **how, tol=0, **options)


def sample_panel(checkpoint=None):
    keys = {"groups": "unit", "time": "week"}
    return jaxmc.sample(panel(), **keys, rank=1, draws=6, chains=1, checkpoint=checkpoint)


def later_objects():
    """Those of model formats 2 and 3 and posterior format 2. The first three can be saved."""
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        pieces = jaxmc.observe(sample(seen=0.04).A)
    return {
        "model_2": jaxmc.fit(np.abs(SPARSE), Y, **SETTINGS, unobserved=0.1, cold_rows=True),
        "model_3": constrained(),
        "posterior_2": sample_panel(),
        "panel_imputer": TableImputer(groups="unit", time="week", draws=4).fit(panel()),
        "pieces": pieces,
    }


def saved_answers(model_2, model_3, posterior_2):
    found = {
        "model_2": model_2.transform(np.abs(SPARSE[:5]), Y[:5]),
        "model_3": model_3.to_dense(),
        "posterior_2": posterior_2.complete(panel())[["x", "y"]],
        "interval_2": posterior_2.interval(np.arange(9), ["x"] * 9),
    }
    return {name: np.asarray(value, float) for name, value in found.items()}


def later_answers(model_2, model_3, posterior_2, panel_imputer, pieces):
    found = {
        "panel_imputer": panel_imputer.posterior_.to_dense()[["x", "y"]],
        "pieces": jax.jit(lambda A: jaxmc.fit(A, **SETTINGS | {"lam": 0}).objective)(pieces),
    }
    found = {name: np.asarray(value, float) for name, value in found.items()}
    return found | saved_answers(model_2, model_3, posterior_2)


def write_unfinished(path, sample):
    def short(jobs, total, watch, run=calls.run_chains):
        return run(jobs, total - 2 * bool(watch.checkpoint), watch)

    with mock.patch.object(calls, "run_chains", short):
        sample(path)


def main(folder):
    warnings.simplefilter("ignore")
    for name, value in {"names": names(), "flags": flags()}.items():
        lines = (f"{json.dumps(key)}: {json.dumps(part)}" for key, part in value.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    made, sampled, later = objects(), sampled_objects(), later_objects()
    for name, value in (made | sampled | later).items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
    for name in inspect.signature(saved_answers).parameters:
        later[name].save(folder / f"{name}.npz")
    expected = answers(**made) | sampled_answers(**sampled) | later_answers(**later)
    write_unfinished(folder / "panel.ckpt", sample_panel)
    expected["panel"] = sample_panel().stack.rows
    for run in constrained, centred:
        with contextlib.suppress(ValueError):  # so few iterations do not meet the totals
            run(max_iter=3, checkpoint=folder / f"{run.__name__}.ckpt")
        expected[run.__name__] = run(max_iter=40).history.objective
    for name, method in CHECKPOINTS.items():
        resume(method, folder / f"{name}.ckpt", 3)
        expected[name] = np.asarray(resume(method, None, 8).history.objective)
    np.savez_compressed(folder / "answers.npz", **expected)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
