"""Held-out RMSE and time with no tuning by the user, beside cmfrec and scikit-learn's imputers.

python benchmarks/accuracy.py FOLDER_OF_DATA_SETS
"""

import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from cmfrec import CMF
from common import THREADS, show
from datasets import Task, tasks
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

import jaxmc


def cmfrec(task: Task) -> np.ndarray:
    rows, cols = np.nonzero(~np.isnan(task.kept))
    A = scipy.sparse.coo_array((task.A[rows, cols], (rows, cols)), task.A.shape)
    model = CMF(k=task.rank, nthreads=THREADS, use_float=False, verbose=False).fit(
        A, U=task.standard_side
    )
    return model.glob_mean_ + model.user_bias_[:, None] + model.item_bias_ + model.A_ @ model.B_.T


def imputed(imputer: Any, task: Task) -> np.ndarray | None:
    if task.A.size > 1e6:  # they are made for tables, not for a ratings matrix
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return imputer.fit_transform(np.hstack([task.kept, task.standard_side]))[
            :, : task.A.shape[1]
        ]


METHODS = {
    "jaxmc, rank given": lambda task: jaxmc.fit(task.kept, task.Y, rank=task.rank).to_dense(),
    "jaxmc, nothing given": lambda task: jaxmc.fit(task.kept, task.Y).to_dense(),
    "cmfrec, defaults": cmfrec,
    "KNNImputer": lambda task: imputed(KNNImputer(keep_empty_features=True), task),
    "IterativeImputer": lambda task: imputed(IterativeImputer(keep_empty_features=True), task),
}

show("data", "rank", *METHODS)
for task in tasks(Path(sys.argv[1])):
    cells = []
    for method in METHODS.values():
        began = time.perf_counter()
        guess = method(task)
        took = time.perf_counter() - began
        cells.append(
            "not run" if guess is None else f"{task.rmse(np.asarray(guess)):.4g} ({took:.1f} s)"
        )
    show(task.name, task.rank, *cells)
