"""Imports run one way, and the code says what it computes."""

import ast
import doctest
import importlib
import inspect
from pathlib import Path

import pytest

import robustlmm_py

ROOT = Path(robustlmm_py.__file__).parent
# Each may import only those before it. docs/architecture.md describes them.
STAGES = [
    "exceptions",
    "_version",
    "_typing",
    "_arrays",
    "_caching",
    "_threads",
    "_progress",
    "_parallel",
    "datasets",
    "transforms",
    "display",
    "design",
    "gaussian",
    "solver",
    "estimators",
    "inference",
    "reading",
    "results",
    "plots",
    "prediction",
    "hypotheses",
    "diagnostics",
    "report",
    "storage",
    "fitted",
    "compatibility",
    "model",
    "many",
    "ctau",
    "simulation",
    "__init__",
]
NUMERICAL = ("design", "gaussian", "solver", "estimators", "inference")
FILES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text("utf-8")) for path in ROOT.rglob("*.py")
}


def imports(parts):
    """The stages, and the outside packages, that one file imports."""
    for node in ast.walk(FILES[parts]):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = [*parts[: len(parts) - node.level]] if node.level else []
            path = base + (node.module.split(".") if node.module else [])
            yield from path[:1] or (alias.name for alias in node.names)


def test_imports_run_one_way():
    later = {parts: STAGES[STAGES.index(parts[0]) + 1 :] for parts in FILES}
    assert [(parts, name) for parts in FILES for name in imports(parts) if name in later[parts]] == []


def test_patsy_ends_with_reading():
    assert {parts[0] for parts in FILES if "patsy" in imports(parts)} == {"reading", "transforms"}


def test_long_numerical_functions_say_what_they_compute():
    """A method may leave that to the interface that it implements."""
    functions = [
        ("/".join(parts), node)
        for parts, tree in FILES.items()
        for node in ast.walk(tree)
        if parts[0] in NUMERICAL and isinstance(node, ast.FunctionDef) and node.name != "__init__"
    ]
    long = [(file, node) for file, node in functions if node.end_lineno - node.body[0].lineno >= 12]
    assert [(file, node.name) for file, node in long if not ast.get_docstring(node)] == []


def test_every_public_member_has_a_docstring():
    from robustlmm_py.diagnostics import outliers
    from robustlmm_py.diagnostics.checks import Check
    from robustlmm_py.hypotheses import means
    from robustlmm_py.prediction import intervals as prediction
    from robustlmm_py.results import bootstrap

    modules = (robustlmm_py, robustlmm_py.simulation, robustlmm_py.datasets)
    public = [getattr(module, name) for module in modules for name in module.__all__]
    public += [Check, bootstrap.Bootstrap, means.MarginalMeans, outliers.Outliers, prediction.Prediction]
    members = [
        (f"{owner.__name__}.{name}", getattr(owner, name))
        for owner in filter(inspect.isclass, public)
        for name, member in vars(owner).items()
        if not name.startswith("_") and hasattr(member, "__get__")
    ]
    assert [
        name for name, member in [*((str(own), own) for own in public), *members] if not inspect.getdoc(member)
    ] == []


@pytest.mark.parametrize("name", ["ctau", "model", "fitted"])
def test_the_examples_in_docstrings(name):
    outcome = doctest.testmod(importlib.import_module(f"robustlmm_py.{name}"))
    assert outcome.attempted and not outcome.failed
