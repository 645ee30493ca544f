"""Time and peak memory for files of a million rows, here and in an earlier release.

python benchmarks/files.py FOLDER_OF_THE_RELEASE [ROWS]

`complete` is the whole command, with column medians in place of the sampler. Each figure is the
least of three new processes, which alternate between the two versions. Imports are left out of the
time, and are part of the memory.
"""

import json
import os
import sys
import tempfile
import warnings
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from common import in_new_process, peak_gigabytes, seconds, show

CASES = [
    ("read", "numbers.csv"),
    ("read", "survey.csv"),
    ("read", "from_r.csv"),
    ("read", "ratings.csv"),
    ("complete", "numbers.csv"),
    ("complete", "survey.csv"),
    ("complete", "from_r.csv"),
    ("complete", "european.csv"),
    ("complete", "survey.parquet"),
]
OPTIONS: dict[str, dict[str, Any]] = {"numbers.csv": {}, "ratings.csv": {"long": (1, 2, 3)}}


def write_files(folder: Path, n: int) -> None:
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame(rng.normal(size=(n, 8)).round(3)).add_prefix("x")
    survey = numbers.iloc[:, :5].assign(
        age=pd.array(rng.integers(18, 90, n)),
        town=rng.choice(["Köln", "Bonn", "Halle, Saale"], n),
        smokes=rng.choice(["yes", "no"], n),
    )
    numbers, survey = (x.mask(rng.random(x.shape) < 0.1) for x in (numbers, survey))
    survey.insert(0, "id", [f"p{i}" for i in range(n)])
    numbers.to_csv(folder / "numbers.csv", index=False)
    survey.to_csv(folder / "survey.csv", index=False)
    survey.to_parquet(folder / "survey.parquet")
    survey.to_csv(folder / "european.csv", index=False, sep=";", decimal=",", encoding="cp1252")
    quoted = survey.to_csv(index=False, quoting=2, na_rep="NA")
    (folder / "from_r.csv").write_text(quoted.replace('"NA"', "NA"), encoding="utf-8")
    ratings = {"user": rng.integers(0, 9999, n), "item": np.arange(n) // 50, "rating": n * [3.5]}
    pd.DataFrame(ratings).to_csv(folder / "ratings.csv", index=False)


def medians(table: Any, *_: Any, **__: Any) -> Any:
    entries = table.entries
    middle = [np.median(entries.values[entries.cols == j]) for j in range(entries.shape[1])]
    fills = middle + 0.2 * np.random.default_rng(0).normal(size=entries.shape)
    unused = {"validation": None, "groups": (), "time": None, "relations": ()}
    unused["description"] = SimpleNamespace(table=None)
    return SimpleNamespace(_fills=lambda: fills, diagnostics=SimpleNamespace(mc_error=0), **unused)


def child(call: str, path: Path) -> tuple[float, float]:
    import jaxmc.files.formats.delimited
    from jaxmc.bayes import completing
    from jaxmc.cli import main

    warnings.simplefilter("ignore")
    completing.sample_table = medians

    def work() -> None:
        if call == "read":
            jaxmc.read(path, **OPTIONS.get(path.name, {"side": True}))
        elif main(["complete", str(path), "-q", "-o", str(path.with_stem("filled"))]):
            raise RuntimeError(path)

    return seconds(work), peak_gigabytes()


if sys.argv[1] == "child":
    print(json.dumps(child(sys.argv[2], Path(sys.argv[3]))))
else:
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder), int(sys.argv[2]) if len(sys.argv) > 2 else 1_000_000)
        show("Call", "File", "Seconds", "GB", "Time over the release's", "Memory over it")
        for call, name in CASES:
            runs = []
            for project in [sys.argv[1], Path(__file__).resolve().parents[1]] * 3:
                os.environ.update(PYTHONPATH=str(project), JAXMC_CACHE="")
                runs.append(in_new_process("child", call, Path(folder, name)))
            old, new = np.min(runs[::2], 0), np.min(runs[1::2], 0)
            show(call, name, *new, *(new / old))
