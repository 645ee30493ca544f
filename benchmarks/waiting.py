"""Automatic fits in new processes with an empty cache.

python benchmarks/waiting.py FOLDER_OF_DATA_SETS [NAME_OF_A_DATA_SET ...]

Times include the imports.
"""

import compileall
import os
import resource
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import in_new_process, show


def child(folder: str) -> None:
    import jaxmc

    model = jaxmc.fit(np.load(Path(folder, "A.npy")), np.load(Path(folder, "Y.npy")))
    model.U.block_until_ready()
    ended = time.time()
    np.save(Path(folder, "guess.npy"), np.asarray(model.to_dense()))
    print(ended)


def timed(folder: Path) -> tuple[float, float]:
    """Wall and processor seconds, with a copy of the package that has bytecode and no cache."""
    with tempfile.TemporaryDirectory() as home:
        shutil.copytree(Path(__file__).resolve().parents[1] / "jaxmc", Path(home, "jaxmc"))
        compileall.compile_dir(home, quiet=1)
        os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
        os.environ.update(PYTHONPATH=home, JAXMC_CACHE=str(Path(home, "cache")))
        began, before = time.time(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        ended = in_new_process("child", folder)
        return ended - began, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main(data: str, *names: str) -> None:
    from datasets import tasks

    show("data", "s", "CPU s", "RMSE")
    for task in tasks(Path(data)):
        if names and task.name not in names:
            continue
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "A.npy"), task.kept)
            np.save(Path(folder, "Y.npy"), task.Y)
            times = timed(Path(folder))
            show(task.name, *times, f"{task.rmse(np.load(Path(folder, 'guess.npy'))):.4g}")


if __name__ == "__main__":
    child(sys.argv[2]) if sys.argv[1] == "child" else main(*sys.argv[1:])
