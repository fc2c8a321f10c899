"""Tests and comparisons on a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from .._typing import Hypothesis, NameOrNames
from ..display.frames import ResultTable
from ..hypotheses import anova
from ..hypotheses import wald as hypotheses
from ..hypotheses.marginal_effects import MarginalEffects
from ..hypotheses.means import MarginalMeans
from ..results.bootstrap import Bootstrap
from .estimates import BaseResults

if TYPE_CHECKING:
    from statsmodels.stats.contrast import MultiCompResult

    from ..hypotheses.contrast_results import ContrastResults, TermTests


class Tests(BaseResults):
    """The part of the results class that tests hypotheses."""

    def anova(self, type: int = 3, *, part: str = "all") -> ResultTable:
        """Test each term of the formula by F.

        The tests do not depend on how the factors are coded. Type 3 tests a term that interacts with a covariate where
        that covariate is 0.

        Parameters
        ----------
        type : {3, 2}
            Type 3 tests each term given all others, as lmerTest does. Type 2 tests it given those that do not
            contain it, as car does.
        part : {"all", "zero", "conditional"}
            With a formula of the zeros: each term in both formulas at once, in that one, or in the main one.

        Returns
        -------
        ResultTable
            `F`, `df_num`, `df_denom` and `pvalue`. A term that cannot be tested gets NaN and a note.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Y ~ N * V + (1 | B/V)", datasets.load("oats")).fit("reml")
        >>> fit.anova()["df_denom"].round().to_dict()
        {'N': 45.0, 'V': 10.0, 'N:V': 45.0}
        """
        return anova.anova(self._fit, type, part)

    def marginal_means(
        self,
        factor: NameOrNames | None,
        by: NameOrNames | None = None,
        at: Mapping[str, ArrayLike] | None = None,
        trend: str | None = None,
        alpha: float = 0.05,
        *,
        weights: str = "equal",
        scale: str = "link",
        part: str = "all",
    ) -> MarginalMeans:
        """Estimate means, or slopes, for the levels of a factor, as emmeans does.

        The other factors are averaged over, and covariates are held at their means. A factor made in the formula, such
        as `C(age > 45)`, counts as a column would. What cannot be estimated is NaN.

        Parameters
        ----------
        factor : str, list of str or None
            The variables or terms whose levels are wanted. None gives one overall mean.
        by : str or list of str, optional
            Variables within whose levels the means are given and compared.
        at : dict, optional
            Values for covariates or terms, or chosen levels of factors: `{"age": [5, 10]}`.
        trend : str, optional
            Give the slopes in this numeric variable or term, in place of means.
        alpha : float
            Intervals cover with probability 1 - alpha.
        weights : {"equal", "proportional"}
            Whether the other factors' levels count equally, or as often as they occur together.
        scale : {"link", "response", "mean"}
            "response" turns the means back, which gives typical values. After a logarithm, and under a log or logit
            link, their differences become ratios. "mean" gives arithmetic means, over the groups and the noise.
        part : {"all", "zero", "conditional"}
            With `hurdle` or `zero_inflation`: the whole response; the probability of such a zero, or on the scale
            "link" its logit; or the response apart from those zeros.

        Returns
        -------
        MarginalMeans
            With `table`, `pairwise`, `versus`, `contrast`, `interaction` and `plot`.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Y ~ N * V + (1 | B/V)", datasets.load("oats")).fit("reml")
        >>> fit.marginal_means("V").table["estimate"].round(1).tolist()
        [104.5, 109.8, 97.6]
        """
        return MarginalMeans(self._fit, factor, by, at, trend, alpha, weights, scale, part)

    def marginal_effects(
        self,
        variable: str,
        by: NameOrNames | None = None,
        at: Mapping[str, ArrayLike] | None = None,
        scale: str | None = None,
        *,
        alpha: float = 0.05,
        part: str = "all",
    ) -> MarginalEffects:
        """Average a variable's effect over the fitted rows: a slope, or each level's difference from the reference.

        Parameters
        ----------
        variable : str
            A column of the fixed part. A number with two values counts as a factor.
        by : str or list of str, optional
            Columns within whose levels the rows are averaged.
        at : dict, optional
            Values to which variables are first set in every row: `{"age": [5, 10]}`.
        scale : {"mean", "response", "link"}, optional
            The effect on the arithmetic mean, on the typical value, or on the linear predictor. By default the first,
            unless the formula's left side is one that cannot be undone.
        alpha : float
            Intervals cover with probability 1 - alpha.
        part : {"all", "zero", "conditional"}
            With `hurdle` or `zero_inflation`: the whole response; the probability of such a zero, or on the scale
            "link" its logit; or the response apart from those zeros.

        Returns
        -------
        MarginalEffects
            Its `table` has the columns of `MarginalMeans.pairwise`.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> model = ctau.mixedlm("np.log(Reaction) ~ Days + (Days | Subject)", datasets.load("sleepstudy"))
        >>> round(float(model.fit("reml").marginal_effects("Days").table["estimate"].iloc[0]))
        11
        """
        return MarginalEffects(self._fit, variable, by, at, scale, alpha, part)

    def t_test(self, r_matrix: Hypothesis, use_t: bool | None = None) -> ContrastResults:
        """Test each of several restrictions, with its own degrees of freedom.

        Parameters
        ----------
        r_matrix : str, array or tuple
            A string such as "x = 1, z = 0"; a matrix as wide as `fe_params` or `params`; or (matrix, values).
        use_t : bool, optional
            False refers the statistics to the normal law.

        Returns
        -------
        ContrastResults
            statsmodels' class.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> round(float(fit.t_test("Days = 10").pvalue), 2)
        0.77
        """
        return hypotheses.t_test(self._fit, r_matrix, use_t)

    def wald_test(
        self, r_matrix: Hypothesis, *, use_f: bool | None = None, scalar: bool | None = True
    ) -> ContrastResults:
        """Test several restrictions together.

        Parameters
        ----------
        r_matrix : str, array or tuple
            A string such as "x = 1, z = 0"; a matrix as wide as `fe_params` or `params`; or (matrix, values).
        use_f : bool, optional
            False refers the statistic to chi-square, in place of F.
        scalar : bool
            False gives the statistic as a 1 x 1 array, as old versions of statsmodels did.

        Returns
        -------
        ContrastResults
            statsmodels' class.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> round(float(fit.wald_test("Intercept = 250, Days = 10").pvalue), 2)
        0.93
        """
        return hypotheses.wald_test(self._fit, r_matrix, use_f, scalar)

    def f_test(self, r_matrix: Hypothesis) -> ContrastResults:
        """Test several restrictions together, against F.

        Parameters
        ----------
        r_matrix : str, array or tuple
            A string such as "x = 1, z = 0"; a matrix as wide as `fe_params` or `params`; or (matrix, values).

        Returns
        -------
        ContrastResults
            statsmodels' class.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> round(float(fit.f_test("Days = 0").fvalue), 1)
        45.9
        """
        return hypotheses.wald_test(self._fit, r_matrix)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypothesis]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool | None = True,
    ) -> TermTests:
        """Test each term's coefficients together, as statsmodels does.

        Within an interaction this tests a term at the other factors' reference levels. `anova` does not.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms of one column.
        extra_constraints : list of (str, hypothesis), optional
            Further tests, with their names.
        combine_terms : list of str, optional
            For each, one test of all the terms whose names contain it.
        scalar : bool
            Has no effect: the table always holds scalars.

        Returns
        -------
        TermTests
            Its `table` has a row for each test, with NaN for one that cannot be made.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Y ~ N * V + (1 | B/V)", datasets.load("oats")).fit("reml")
        >>> fit.wald_test_terms().table["df_constraint"].tolist()
        [1, 3, 2, 6]
        """
        return hypotheses.wald_test_terms(self._fit, skip_single, extra_constraints, combine_terms)

    def t_test_pairwise(
        self,
        term_name: str,
        method: NameOrNames = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare all pairs of a factor's levels, as statsmodels does.

        Within an interaction this compares at the other factors' reference levels. `marginal_means` does not.

        Parameters
        ----------
        term_name : str
            A factor that is a term by itself.
        method : str or list of str
            Adjustments that statsmodels' `multipletests` knows, such as "hs", "holm" or "fdr_bh".
        alpha : float
            The level of the tests.
        factor_labels : sequence of str, optional
            Names for the levels.

        Returns
        -------
        MultiCompResult
            statsmodels' class, with `result_frame`.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Y ~ N * V + (1 | B/V)", datasets.load("oats")).fit("reml")
        >>> len(fit.t_test_pairwise("V").result_frame)
        3
        """
        return hypotheses.t_test_pairwise(self._fit, term_name, method, alpha, factor_labels)

    def bootstrap(
        self,
        n_boot: int = 999,
        kind: str | None = None,
        n_jobs: int | None = 1,
        seed: int = 0,
        *,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Fit the model again on resampled data.

        Parameters
        ----------
        n_boot : int
            The number of draws.
        kind : {"cluster", "wild", "parametric"}, optional
            Resample groups; flip the sign of each group's residuals; or draw from the fitted model. The
            default is "cluster" where the errors are a sandwich, and "parametric" elsewhere.
        n_jobs : int
            Processes, through joblib and so also on a Dask cluster. The numbers do not depend on it.
        seed : int
            For the draws.
        progress : bool, optional
            Show a progress bar. By default one appears after two seconds.

        Returns
        -------
        Bootstrap
            With the draws, `conf_int` and `summary`.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> fit.bootstrap(5).params.shape
        (5, 5)
        """
        return Bootstrap(self._fit, n_boot, kind, n_jobs, seed, progress)
