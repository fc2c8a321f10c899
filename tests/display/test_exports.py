"""Tables as HTML, LaTeX and Markdown, and figures, in which users' labels stay text."""

import matplotlib.pyplot as plt
import pytest
from helpers import frame, model_of

from robustlmm_py import ctau
from robustlmm_py.display.labels import figure_texts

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
