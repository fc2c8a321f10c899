"""Imports run one way, and the code says what it computes."""

import ast
import doctest
import importlib
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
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
    "_differences",
    "_threads",
    "_progress",
    "_parallel",
    "datasets",
    "transforms",
    "display",
    "observation",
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
    "dropout",
    "report",
    "storage",
    "fitted",
    "compatibility",
    "model_columns",
    "model",
    "many",
    "ctau",
    "simulation",
    "__init__",
]
RETURNED = [
    "diagnostics.checks.Check",
    "diagnostics.influence.Influence",
    "diagnostics.level_effects.LevelEffects",
    "diagnostics.new_outliers.NewOutliers",
    "diagnostics.outliers.Outliers",
    "diagnostics.sensitivity.Sensitivity",
    "display.document.Report",
    "display.frames.ResultTable",
    "dropout.imputations.Imputations",
    "dropout.pooling.PooledResults",
    "dropout.tipping.TippingPoint",
    "hypotheses.likelihood_ratio.LikelihoodRatio",
    "hypotheses.marginal_effects.MarginalEffects",
    "hypotheses.means.MarginalMeans",
    "many.results.ManyResults",
    "prediction.result.Prediction",
    "report.page.HtmlReport",
    "results.bootstrap.Bootstrap",
    "simulation.power_results.PowerResults",
]
NUMERICAL = ("observation", "design", "gaussian", "solver", "estimators", "inference")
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


def test_no_two_classes_have_one_name():
    names = [node.name for tree in FILES.values() for node in tree.body if isinstance(node, ast.ClassDef)]
    assert [name for name in set(names) if names.count(name) > 1] == []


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


def public_interface():
    """The exported names, the classes that their calls return, and the members of all of these."""
    modules = (robustlmm_py, robustlmm_py.simulation, robustlmm_py.datasets)
    found = {name: getattr(module, name) for module in modules for name in module.__all__}
    found["datasets.load"] = found.pop("load")
    found["load"] = robustlmm_py.load
    for path in RETURNED:
        module, _, name = path.rpartition(".")
        found[name] = getattr(importlib.import_module(f"robustlmm_py.{module}"), name)
    for owner in list(filter(inspect.isclass, found.values())):
        for base in owner.__mro__:
            if base.__module__.startswith("robustlmm_py"):
                members = [name for name, member in vars(base).items() if name[0] != "_" and hasattr(member, "__get__")]
                found |= {f"{base.__name__}.{name}": getattr(base, name) for name in members}
    return found


def test_every_public_member_has_a_docstring():
    assert [name for name, member in public_interface().items() if not inspect.getdoc(member)] == []


def test_every_public_call_documents_its_parameters_its_result_and_an_example():
    faults = []
    for name, member in public_interface().items():
        # The methods of a rho are an interface for subclasses, and the exports share one example.
        if not (inspect.isfunction(member) or inspect.ismethod(member)) or member.__module__.endswith(".rho"):
            continue
        text = inspect.getdoc(member)
        signature = inspect.signature(member)
        described = re.findall(r"\w+", " ".join(re.findall(r"^([\w*, ]+?)(?: :.*)?$", text, re.MULTILINE)))
        faults += [(name, parameter) for parameter in signature.parameters if parameter not in ("self", *described)]
        if signature.return_annotation != "None" and "Returns\n---" not in text:
            faults.append((name, "Returns"))
        if "Examples\n---" not in text and not re.search(r"\.(as_|to_|of$)", name):
            faults.append((name, "Examples"))
        faults += [(name, "Any") for parameter in signature.parameters.values() if parameter.annotation == "Any"]
    assert faults == []


@pytest.mark.parametrize("parts", [parts for parts, tree in FILES.items() if ">>>" in ast.unparse(tree)], ids=".".join)
def test_the_examples_in_docstrings(parts):
    outcome = doctest.testmod(importlib.import_module(".".join(("robustlmm_py", *parts))))
    plt.close("all")
    assert outcome.attempted and not outcome.failed
