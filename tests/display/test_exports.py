"""Tables as HTML, LaTeX and Markdown, and figures, in which users' labels stay text."""

import re
import shutil
import subprocess

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from helpers import PAPER_MODEL, frame, model_of

from robustlmm_py import ctau, datasets
from robustlmm_py.display.frames import ResultTable
from robustlmm_py.display.labels import figure_texts
from robustlmm_py.exceptions import SizeLimitError

LABELS = {"a": "$0-$1", "b": "<b>x_1|y</b>", "c": "50% & *more*"}


@pytest.fixture(scope="module")
def fit():
    data = frame()
    return model_of(data.assign(f=data["f"].map(LABELS)), formula="y ~ 0 + f + t").fit()


@pytest.mark.parametrize(
    "table_of",
    [
        lambda fit: fit.summary(),
        lambda fit: ctau.compare({"one": fit, "two": fit}),
        lambda fit: fit.marginal_means("f"),
        lambda fit: fit.marginal_means("f").pairwise(),
    ],
)
def test_labels_stay_text(fit, table_of):
    table = table_of(fit)
    html, latex, markdown = table._repr_html_(), table.as_latex(), table.as_markdown()
    assert "&lt;b&gt;x_1|y" in html and "<b>" not in html and "$0-$1" not in html
    assert r"\$0-\$1" in latex and r"50\% \& {*}more{*}" in latex and r"x\_1\textbar{}y" in latex
    assert r"\<b\>x\_1\|y" in markdown and r"\*more\*" in markdown


def test_anova_and_checks_export_their_numbers(fit):
    anova = fit.anova()
    assert all(
        f"{anova.loc['t', 'F']:.3f}" in text for text in (anova.as_latex(), anova.to_markdown(), anova._repr_html_())
    )
    assert "agreement" in fit.check()._repr_html_() and "$0-$1" not in fit.bootstrap(3)._repr_html_()


def test_figures_escape_once_and_keep_labels_distinct(fit):
    assert figure_texts(["$0-$1", 1000010.5]) == [r"\$0-\$1", "1000010.5"]
    data = frame(24)
    long = model_of(data.assign(g="a very long name of a hospital, ward number " + data["g"].astype(str))).fit()
    for figure, count in ((long.plot_groups(max_groups=6), 6), (fit.marginal_means("f").plot(), 1)):
        figure.canvas.draw()
        assert len({ax.get_title() for ax in figure.axes if ax.get_visible()}) == count
        plt.close(figure)


RESULTS = {
    "summary": lambda fit: fit.summary(),
    "compare": lambda fit: ctau.compare([fit]),
    "anova": lambda fit: fit.anova(),
    "terms": lambda fit: fit.wald_test_terms(),
    "means": lambda fit: fit.marginal_means("f"),
    "pairs": lambda fit: fit.marginal_means("f").pairwise(),
    "check": lambda fit: fit.check(),
    "outliers": lambda fit: fit.outliers(),
    "cells": lambda fit: fit.outliers(0.99).cells,
    "bootstrap": lambda fit: fit.bootstrap(3),
    "prediction": lambda fit: fit.get_prediction(fit.model.data.frame.head()),
    "sensitivity": lambda fit: fit.sensitivity(),
    "influence": lambda fit: fit.influence(),
    "icc": lambda fit: fit.icc(),
    "lr_test": lambda fit: ctau.lr_test(None, fit),
}


@pytest.fixture(scope="module")
def results():
    data = frame(24)
    labels = {"a": "≥5 µg α\nβ", "b": "_ctrl é ğ", "c": "漢"}
    fit = model_of(data.assign(f=data["f"].map(labels)), re_formula="1").fit("reml")
    return {name: make(fit) for name, make in RESULTS.items()}


@pytest.mark.parametrize("name", RESULTS)
def test_every_result_prints_whole_and_exports_in_the_same_way(results, name, tmp_path):
    result = results[name]
    assert type(result.to_frame()) is pd.DataFrame and "<table" in result._repr_html_() and "..." not in repr(result)
    assert not re.search(r"[ (]0\.000\b(?!\d)", result.as_text()) and "α\nβ" not in result.as_text()
    for kind in ("latex", "markdown", "html"):
        path = tmp_path / kind
        assert getattr(result, f"to_{kind}")(path) is None
        assert (
            path.read_text(encoding="utf-8").strip()
            == getattr(result, f"as_{kind}")()
            == getattr(result, f"to_{kind}")()
        )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdfLaTeX")
def test_latex_compiles_with_no_package_and_fits_the_page(results, tmp_path):
    tables = "\n\\clearpage\n".join(result.as_latex() for name, result in results.items() if name != "cells")
    source = rf"\documentclass{{article}}\begin{{document}}{tables}\end{{document}}"
    (tmp_path / "tables.tex").write_text(source, encoding="utf-8")
    done = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "tables"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0 and "Overfull \\hbox" not in done.stdout, done.stdout


def test_a_long_table_is_shortened_on_the_screen_only():
    table = ResultTable.of(pd.DataFrame({"pvalue": [0.5] * 1000}), "Long")
    assert "first 50 of 1,000 rows" in repr(table) and table.as_markdown().count("0.500") == 1000


def test_names_in_a_t_test_stay_text(fit):
    table = fit.t_test("t = 1").summary(xname=["<b>t</b>"])
    assert "<b>" not in table._repr_html_() and "<b>t</b>" in str(table)


def test_a_legend_has_every_level_and_a_figure_has_a_limit():
    data = frame(210, 2)
    fit = model_of(data.assign(f=data["f"].replace("a", "_ctrl")), formula="y ~ f*C(k)", re_formula="1").fit("reml")
    figure = fit.marginal_means("k", by="f").plot()
    assert [text.get_text() for text in figure.axes[0].get_legend().texts] == ["_ctrl", "b", "c"]
    plt.close(figure)
    with pytest.raises(SizeLimitError, match="limit is 200"):
        fit.plot_groups(max_groups=1000)


def test_the_autism_summary_and_advice_are_plain():
    fit = ctau.mixedlm(data=datasets.load("autism"), **PAPER_MODEL).fit("reweighted")
    assert "Objective" not in str(fit.summary()) and "(optimal)" not in str(fit.summary())
    assert "*" not in fit.check().table.loc["spread", "advice"].replace("**", "")


def test_a_summarys_to_latex_still_takes_a_label_first(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    summary = ctau.mixedlm("Reaction ~ Days + (1 | Subject)", datasets.load("sleepstudy")).fit("reml").summary()
    for label in ("tab:fit", "fit", "tab:fit.main"):
        assert f"\\label{{{label}}}" in summary.to_latex(label)
    assert summary.to_latex("fit.tex") is None and [path.name for path in tmp_path.iterdir()] == ["fit.tex"]
