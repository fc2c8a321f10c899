"""Summaries, comparisons and plots."""

from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import frame, model_of
from statsmodels.iolib.summary2 import Summary, summary_col

from robustlmm_py import ctau
from robustlmm_py.estimators import ESTIMATORS
from robustlmm_py.exceptions import OptionError

ODD = "z<b>R&D 5%_$\\x{$"


@pytest.fixture(scope="module")
def odd():
    data = frame().assign(f=lambda d: d["f"].replace("b", ODD), g=lambda d: ODD + d["g"].astype(str))
    return model_of(
        data.rename(columns={"y": "$y_{$"}).assign(when=ODD + data["visit"].astype(str)),
        formula="Q('$y_{$') ~ x + t + f",
        time="when",
    ).fit()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_summary_shows_the_numbers_of_the_fit(estimator):
    fit = model_of(frame()).fit(estimator)
    summary = fit.summary()
    assert isinstance(summary, Summary)
    for text in (str(summary), summary._repr_html_(), summary.as_latex()):
        for value in (fit.params["t"], fit.bse["t"], fit.cov_re.loc["t", "t"], fit.params["t Var"], fit.scale):
            assert f"{value:.3f}" in text
        assert "nan" not in text


def test_small_units_do_not_print_as_zero():
    fit = model_of(frame().assign(y=lambda d: d["y"] * 1e-6)).fit()
    assert f"{fit.params['x']:.2e}" in str(fit.summary())


def test_labels_stay_text_in_html_and_latex(odd):
    for table in (odd.summary(), ctau.compare({ODD: odd})):
        page = ElementTree.fromstring(table.as_html())
        assert page.find(".//b") is None and f"f[T.{ODD}]" in "".join(page.itertext())
        assert r"\textless{}b\textgreater{}R\&D 5\%\_\$\textbackslash{}x\{\$" in table.as_latex()
    assert "<b>" not in odd.outliers(0.6).cells.to_html()


def test_compare_and_summary_col_align_different_models():
    fits = {"slope": model_of(frame()).fit(), "plain": model_of(frame(), formula="y ~ t", re_formula="1").fit("reml")}
    fixed, variances, _ = ctau.compare(fits).tables
    assert fixed.loc["t", "plain"] == f"{fits['plain'].params['t']:.3f} ({fits['plain'].bse['t']:.3f})"
    assert fixed.loc["x", "plain"] == "" and variances.index[-1] == "Residual Var"
    assert "(<0.001)" in ctau.compare(fits, show="pvalue").tables[0].loc["t", "slope"]
    text = str(summary_col(list(fits.values()), stars=True, info_dict={"N": lambda fit: fit.nobs}))
    assert f"{fits['slope'].params['t']:.4f}***" in text and "200" in text
    with pytest.raises(OptionError, match="results"):
        ctau.compare({"a": 1})


@pytest.mark.parametrize("plot", ["plot_outliers", "plot_groups", "plot_diagnostics"])
def test_labels_stay_text_in_plots(odd, plot):
    figure = getattr(odd, plot)()
    # Drawing raises if a label is read as mathematics.
    figure.canvas.draw()
    assert any(r"\$" in text.get_text() for text in figure.findobj(plt.Text))
    plt.close(figure)


@pytest.mark.parametrize(("n_groups", "irregular"), [(18, False), (2000, True)])
def test_plots_show_the_worst_groups_and_stay_in_scale(n_groups, irregular):
    data = frame(n_groups, irregular=irregular)
    data.loc[[35, 36, 38], "y"] += [1e12, -30, 40]
    fit = model_of(data).fit()
    cells, groups, diagnostics = fit.plot_outliers(), fit.plot_groups(), fit.plot_diagnostics()
    labels = [label.get_text() for label in cells.axes[1].get_yticklabels()]
    assert labels[0] == "7 *" and len(labels) == min(n_groups, 45)
    assert groups.axes[0].get_title() == "7" and len(groups.axes) <= 24 and groups.axes[0].get_ylim()[1] < 500
    assert np.abs(diagnostics.axes[0].get_ylim()).max() < 15
    plt.close("all")


def test_plot_groups_takes_a_choice_of_groups():
    fit = model_of(frame()).fit()
    assert [ax.get_title() for ax in fit.plot_groups([5, 2], x="x").axes] == ["5", "2"]
    with pytest.raises(OptionError, match="no group 99"):
        fit.plot_groups([99])
    plt.close("all")
