"""The notebooks and the code in the manual run, and its links lead somewhere."""

import ast
import json
import os
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from robustlmm_py import exceptions

ROOT = Path(__file__).parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("[bdt]*/**/README.md")])


def broken_links(text, folder):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    return [link for link in links if not (folder / link).exists()]


def run_cell(source, namespace):
    """As a notebook does, which also shows the value of a cell's last line."""
    *statements, last = ast.parse(source).body
    if not isinstance(last, ast.Expr):
        exec(source, namespace)
        return
    exec(compile(ast.Module(statements, []), "cell", "exec"), namespace)
    value = eval(compile(ast.Expression(last.value), "cell", "eval"), namespace)
    repr(value)
    if hasattr(value, "_repr_html_"):
        value._repr_html_()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_is_stored_with_its_output_and_runs(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    namespace = {}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "code":
            assert cell["execution_count"] and all(output["output_type"] != "error" for output in cell["outputs"])
            run_cell(source, namespace)
        else:
            assert broken_links(source, path.parent) == []
    plt.close("all")


@pytest.mark.parametrize("path", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_a_pages_code_runs_and_its_links_exist(path, tmp_path, monkeypatch, capsys):
    text = path.read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code, shown in re.findall(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", text, re.DOTALL):
        exec(code, namespace)
        printed = capsys.readouterr().out
        block = f"{code}```\n\n```text\n{shown}```"
        if block in text and os.environ.get("ROBUSTLMM_REWRITE"):
            text = text.replace(block, f"{code}```\n\n```text\n{printed}```")
            path.write_text(text, encoding="utf-8")
        elif block in text:
            assert words_of(printed) == words_of(shown)
            assert numbers_of(printed) == pytest.approx(numbers_of(shown), rel=0.02, abs=0.011)
    plt.close("all")
    assert broken_links(text, path.parent) == []


def words_of(text):
    return re.findall(r"[A-Za-z]{2,}", text)


def numbers_of(text):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", text)]


def test_every_warning_and_error_has_an_entry_in_troubleshooting():
    classes = {name for name in vars(exceptions) if name.endswith(("Warning", "Error"))}
    entries = re.findall(r"^### (\w+)\n\n\S", (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8"), re.M)
    assert set(entries) == classes
