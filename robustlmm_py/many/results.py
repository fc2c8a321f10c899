"""The tables of `fit_many`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import stdtr

from .._typing import Label
from ..display import formats
from ..display.exports import Exports
from ..display.frames import ResultTable
from ..estimators.base import Options
from ..estimators.options import choice
from ..exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    DataError,
    FailedDrawsWarning,
    OptionError,
    RobustLMMWarning,
    listing,
    warn,
)
from ..fitted import RobustMixedLMResults
from ..inference.multiplicity import benjamini_hochberg
from .outcomes import Outcome
from .responses import Responses
from .template import Template

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_QVALUES = "Q-values are Benjamini and Hochberg's, within each term."
# In standard errors. A smaller difference changes no conclusion.
_SAME_FIT = 0.1


class ManyResults(Exports):
    """What `fit_many` returns.

    Attributes
    ----------
    table : DataFrame
        By `response` and `term`: `estimate`, `std_err`, `df`, `pvalue` and `qvalue`.
    responses : DataFrame
        One row for each response that was fitted: the rows used (`nobs`), the variances, the share of rows that are
        strays, whether it `converged`, and the `warnings` that a single fit would give.
    failures : dict
        The reason for each response that was not.
    """

    def __init__(self, template: Template, options: Options, columns: Responses, outcomes: list[Outcome]) -> None:
        self._template = template
        self._options = options
        self._columns = columns
        self._keys = [outcome["key"] for outcome in outcomes]
        self.failures = {}
        for name, outcome in zip(columns.names, outcomes, strict=True):
            if "failure" in outcome:
                self.failures[name] = outcome["failure"]
        fitted = [outcome for outcome in outcomes if "failure" not in outcome]
        names = columns.names[["failure" not in outcome for outcome in outcomes]].rename("response")
        self.responses = ResultTable.of(_response_table(names, fitted), "Responses")
        self.table = ResultTable.of(_coefficient_table(names, fitted), "Coefficients", [_QVALUES])
        self._anova = ResultTable.of(_anova_table(names, fitted), "Type III tests", [_QVALUES])
        self._warn(names, fitted)

    def _warn(self, names: pd.Index, fitted: list[Outcome]) -> None:
        """Once for each thing that could make a row of the tables mislead."""
        if self.failures:
            warn(
                f"{len(self.failures):,} of {len(self._keys):,} responses could not be fitted; see `failures`.",
                FailedDrawsWarning,
            )
        if len(stuck := names[[not outcome["converged"] for outcome in fitted]]):
            warn(f"The fits of {listing(stuck)} did not converge. Do not rely on them.", ConvergenceWarning)
        fixed = list(self._template.fixed_names)
        changed = [list(outcome["terms"]) != fixed or np.isnan(outcome["estimate"]).any() for outcome in fitted]
        if any(changed):
            warn(
                f"The fits of {listing(names[changed])} lack some coefficients, which are NaN. See fit(response).",
                CollinearityWarning,
            )

    def anova(self) -> pd.DataFrame:
        """Test each term of the formula, for every response.

        Returns
        -------
        ResultTable
            By `response` and `term`: the type 3 `F`, `df_num`, `df_denom`, `pvalue` and `qvalue`.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> data = datasets.load("sleepstudy").assign(speed=lambda d: 1000 / d["Reaction"])
        >>> many = ctau.fit_many("~ Days + (1 | Subject)", data, ["Reaction", "speed"], estimator="reml")
        >>> many.anova().shape
        (2, 5)
        """
        return ResultTable.of(self._anova.copy(), self._anova.title, self._anova.notes)

    def fit(self, response: Label) -> RobustMixedLMResults:
        """Fit one response again, to get its full result.

        Parameters
        ----------
        response : label
            Its name.

        Returns
        -------
        RobustMixedLMResults
            With a warning if it is not the solution that `table` holds.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> data = datasets.load("sleepstudy").assign(speed=lambda d: 1000 / d["Reaction"])
        >>> many = ctau.fit_many("~ Days + (1 | Subject)", data, ["Reaction", "speed"], estimator="reml")
        >>> many.fit("speed")
        <REML fit: 180 observations in 18 groups>
        """
        position = int(self._columns.names.get_indexer([response])[0])
        if position < 0:
            raise OptionError(f"There is no response {response!r}. The responses are {listing(self._columns.names)}.")
        if self._columns.key(position) != self._keys[position]:
            raise DataError(f"The values of {response!r} have changed since fit_many. Call it again.")
        model = self._template.model_for(self._columns.column(position), str(response))
        options = self._options
        judge = options.judge if options.estimator == "adaptive" else "wide"
        fit = model.fit(options.estimator, cov_type=options.cov_type, points=options.points, judge=judge)
        if response in self.responses.index:
            self._warn_if_elsewhere(fit, response)
        return fit

    def _warn_if_elsewhere(self, fit: RobustMixedLMResults, response: Label) -> None:
        """Where the equations have two solutions, a batch can end at the other one."""
        # By position, since a response's name may be a tuple.
        listed = self.table[self.table.index.codes[0] == self.responses.index.get_loc(response)].droplevel(0)
        if list(listed.index) != list(fit.fe_params.index):
            return
        distance = ((listed["estimate"] - fit.fe_params).abs() / fit.bse_fe).max()
        if distance > _SAME_FIT:
            warn(
                f"This fit of {response!r} is up to {distance:.2g} standard errors from its rows in `table`. The "
                "estimator has two solutions for these values. Look at the outliers before you report either.",
                RobustLMMWarning,
            )

    def plot(self, term: str, ax: Axes | None = None) -> Figure:
        """Draw a volcano plot: each response's estimate against its p-value, marked where its q-value is below 0.05.

        Parameters
        ----------
        term : str
            A coefficient, as in `table`.
        ax : matplotlib Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> data = datasets.load("sleepstudy").assign(speed=lambda d: 1000 / d["Reaction"])
        >>> many = ctau.fit_many("~ Days + (1 | Subject)", data, ["Reaction", "speed"], estimator="reml")
        >>> figure = many.plot("Days")
        """
        from ..plots.volcano import volcano_plot

        choice("term", term, list(self.table.index.unique("term")))
        return volcano_plot(self.table.xs(term, level="term"), term, ax)

    def _overview(self) -> ResultTable:
        by_term = (self.table["qvalue"] < 0.05).groupby(level="term", sort=False)
        counts = pd.DataFrame({"responses": by_term.size(), "q < 0.05": by_term.sum()})
        title = f"{len(self.responses):,} responses fitted by {self._options.estimator!r}"
        notes = []
        if self.failures:
            notes.append(f"{len(self.failures):,} more could not be fitted; see `failures`.")
        if stuck := int((~self.responses["converged"]).sum()):
            notes.append(f"{stuck:,} did not converge; see `responses`.")
        return ResultTable.of(counts, title, notes)

    def _page(self, most_rows: int | None = None) -> formats.Page:
        return self.table._page(most_rows)

    def to_frame(self) -> pd.DataFrame:
        """Return `table` as a plain frame.

        Returns
        -------
        DataFrame
        """
        return self.table.to_frame()

    def __repr__(self) -> str:
        return repr(self._overview())

    def _repr_html_(self) -> str:
        return self._overview().as_html()


def _index(names: pd.Index, terms: list[list[str]]) -> pd.MultiIndex:
    counts = np.array([len(of_response) for of_response in terms], dtype=int)
    codes, distinct = pd.factorize(pd.Series([term for of_response in terms for term in of_response], dtype=object))
    return pd.MultiIndex(
        [names, distinct], [np.repeat(np.arange(len(names)), counts), codes], names=["response", "term"]
    )


def _with_qvalues(table: pd.DataFrame) -> pd.DataFrame:
    pvalues = table["pvalue"].to_numpy()
    qvalues = np.full(len(table), np.nan)
    for code in range(len(table.index.levels[1])):
        rows = table.index.codes[1] == code
        qvalues[rows] = benjamini_hochberg(pvalues[rows])
    return table.assign(qvalue=qvalues)


def _coefficient_table(names: pd.Index, fitted: list[Outcome]) -> pd.DataFrame:
    columns = {}
    for name in ("estimate", "std_err", "df"):
        columns[name] = np.array([value for outcome in fitted for value in outcome[name]], dtype=float)
    columns["pvalue"] = 2 * stdtr(columns["df"], -np.abs(columns["estimate"] / columns["std_err"]))
    return _with_qvalues(pd.DataFrame(columns, _index(names, [outcome["terms"] for outcome in fitted])))


def _anova_table(names: pd.Index, fitted: list[Outcome]) -> pd.DataFrame:
    rows = np.array([row for outcome in fitted for row in outcome["tests"]], dtype=float).reshape(-1, 4)
    index = _index(names, [outcome["tested"] for outcome in fitted])
    return _with_qvalues(pd.DataFrame(rows, index, ["F", "df_num", "df_denom", "pvalue"]))


def _response_table(names: pd.Index, fitted: list[Outcome]) -> pd.DataFrame:
    table = pd.DataFrame([outcome["variances"] for outcome in fitted], names)
    table.insert(0, "nobs", np.array([outcome["nobs"] for outcome in fitted], dtype=int))
    table["stray_share"] = np.array([outcome["stray_share"] for outcome in fitted], dtype=float)
    table["converged"] = np.array([outcome["converged"] for outcome in fitted], dtype=bool)
    table["warnings"] = [", ".join(outcome["warnings"]) for outcome in fitted]
    return table
