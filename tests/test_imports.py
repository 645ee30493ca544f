"""`import jaxmc` is light and has no side effects, and the layers import one way."""

import ast
import json
import subprocess
import sys
from pathlib import Path

import jaxmc

ROOT = Path(jaxmc.__file__).parent
# Each may import those before it. All else is the layer of what users call, below the front ends.
LAYERS = {"data": 0, "core": 1, "solvers": 2, "cli": 4, "sklearn": 4, "plot": 4, "experiments": 4}

PROBE = """
import json, os, sys
import jax, optax, numpy, scipy.sparse
before = set(sys.modules), dict(jax.config.values), dict(os.environ)
import jaxmc
packages = {name.split(".")[0] for name in sys.modules}
new = packages - {name.split(".")[0] for name in before[0]} - set(sys.stdlib_module_names)
settings = [name for name, value in before[1].items() if jax.config.values[name] != value]
print(json.dumps([sorted(new), sorted(packages), settings, dict(os.environ) == before[2]]))
"""


def test_importing_loads_no_other_library_and_changes_no_setting():
    output = subprocess.check_output([sys.executable, "-c", PROBE])
    new, loaded, settings, same_environment = json.loads(output)
    assert [name for name in new if not name.startswith("_")] == ["jaxmc"]
    assert not {"pandas", "polars", "pyarrow", "sklearn", "matplotlib", "tqdm"} & set(loaded)
    assert not settings and same_environment


def imported(path):
    """The parts of the package that a file names in its imports, wherever they stand."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, _, rest = (prefix + alias.name).partition(".")
                if package == "jaxmc":
                    yield rest.split(".")[0]


def test_no_layer_imports_one_above_it():
    upward = [
        (str(path.relative_to(ROOT)), part)
        for path in ROOT.rglob("*.py")
        if (own := path.relative_to(ROOT).parts[0].removesuffix(".py")) != "__main__"
        for part in imported(path)
        if LAYERS.get(part, 3) > LAYERS.get(own, 3)
    ]
    assert not upward


def test_every_public_name_exists_and_is_documented():
    for module in (jaxmc, jaxmc.solvers):
        assert all(getattr(module, name).__doc__ for name in module.__all__)
