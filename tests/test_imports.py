"""`import jaxmc` is light and has no side effects, and the layers import one way."""

import ast
import graphlib
import json
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import jaxmc

ROOT = Path(jaxmc.__file__).parent
# Each may import only those before it.
ORDER = ["data", "tables", "files", "runtime", "migrations", "linalg", "observed", "answers"]
ORDER += ["lowrank", "bayes", "constraints", "solvers", "loading", ""]
ORDER += ["plot", "sklearn", "experiments", "cli", "__main__"]

PROBE = """
import json, os, sys
import jax, numpy, scipy.sparse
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
    slow = {"optax", "pandas", "polars", "pyarrow", "sklearn", "matplotlib", "tqdm"}
    assert not slow & set(loaded)
    assert not settings and same_environment


def import_graph(root):
    """For each module, those that it imports: at the top, in a function or only for typing."""
    names = {
        p: ".".join(p.relative_to(root.parent).with_suffix("").parts) for p in root.rglob("*.py")
    }
    paths = {name.removesuffix(".__init__"): path for path, name in names.items()}
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names} & paths.keys()
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{name} has a relative import"
                wanted = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {x if x in paths else node.module for x in wanted} & paths.keys()
    return graph


def test_no_modules_import_in_a_circle():
    graph = import_graph(ROOT)
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_a_circle_through_an_import_in_a_function_is_found(tmp_path):
    (tmp_path / "p").mkdir()
    (tmp_path / "p" / "a.py").write_text("from p import b")
    (tmp_path / "p" / "b.py").write_text("def f():\n    from p.a import g")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(import_graph(tmp_path / "p")).prepare()


def test_no_package_imports_one_above_it():
    def level(name):
        return ORDER.index((name + ".").split(".")[1])

    graph = import_graph(ROOT)
    assert [(a, b) for a in graph for b in graph[a] if level(b) > level(a)] == []


def test_every_public_name_exists_and_is_documented():
    for module in (jaxmc, jaxmc.solvers):
        assert all(getattr(module, name).__doc__ for name in module.__all__)


def test_no_two_classes_have_one_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.rglob("*.py"))
    names = Counter(x.name for tree in trees for x in tree.body if isinstance(x, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
