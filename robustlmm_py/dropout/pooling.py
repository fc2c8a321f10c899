"""One answer from the fits of several completed data sets: by Rubin's rules, or by the jackknife."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtr

from .._arrays import Floats, dots
from .._typing import Foreign, NameOrNames
from ..display.frames import ResultTable, ShownAsTable
from ..estimators.options import choice, number
from ..exceptions import ConvergenceWarning, NotAvailableError, OptionError, listing, warn
from ..hypotheses.means import MarginalMeans
from ..inference.freedom import Freedom
from ..results.fit import Fit, t_quantile
from ..results.uncertainty import Uncertainty

# Degrees of freedom that stand for the normal law.
_ENDLESS = 1e9


@dataclass(frozen=True)
class Pool(Freedom):
    """Estimates with their covariance, of which `between` is due to the missing values."""

    beta: Floats
    within: Floats
    between: Floats
    count: int | None  # of the imputations; None for the jackknife
    complete_df: Callable[[Floats], Floats]  # of contrasts, had nothing been missing

    @classmethod
    def by_rubin(cls, betas: Floats, within: Floats, complete_df: Callable[[Floats], Floats]) -> Pool:
        """T = W + (1 + 1 / m) B, for the mean covariance W of m estimates and the covariance B between them."""
        between = np.atleast_2d(np.cov(betas.T)) * (1 + 1 / len(betas))
        return cls(betas.mean(axis=0), within, between, len(betas), complete_df)

    @classmethod
    def by_jackknife(cls, beta: Floats, without: Floats, complete_df: Callable[[Floats], Floats]) -> Pool:
        """(n - 1) / n times the sum of squares of the n estimates that each lack one group."""
        covariance = np.atleast_2d(np.cov(without.T, bias=True)) * (len(without) - 1)
        return cls(beta, covariance, 0 * covariance, None, complete_df)

    def missing_share(self, contrasts: Floats) -> Floats:
        between = dots(contrasts @ self.between, contrasts)
        return between / (between + dots(contrasts @ self.within, contrasts) + 1e-300)

    def each(self, contrasts: Floats) -> Floats:
        """Barnard and Rubin's: 1 / df = s^2 / (m - 1) + (c + 3) / ((c + 1) c (1 - s)), with c the complete data's."""
        complete = self.complete_df(contrasts)
        if self.count is None:
            return complete
        share = self.missing_share(contrasts)
        return 1 / (share**2 / (self.count - 1) + (complete + 3) / ((complete + 1) * complete * (1 - share)))

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        return float(self.each(contrasts).min()), 1.0


class PooledResults(ShownAsTable):
    """The pooled coefficients of several fits. `pool` and `Imputations.analyse` make them.

    Attributes
    ----------
    table : ResultTable
        By term: `estimate`, `std_err`, `df`, `pvalue`, `lower`, `upper` and `missing_information`, the fraction of the
        information that the missing values cost.
    nobs : int
    """

    def __init__(
        self, pool: Pool, names: Sequence[str], nobs: int, example: Fit | None, notes: Sequence[str], alpha: float
    ) -> None:
        """`example` is one of the fits, if they are ours."""
        self._pool = pool
        self._example = example
        self.nobs = nobs
        self.method = "jackknife" if pool.count is None else f"{pool.count:,} imputations"
        identity = np.eye(len(names))
        error = np.sqrt(np.diag(pool.within + pool.between))
        is_unknown = ~(error > 0)
        if example is not None:
            is_unknown |= example.is_blank | example.lacks_error(identity)
        error = np.where(is_unknown, np.nan, error)
        df = pool.each(identity)
        share = pool.missing_share(identity)
        reach = t_quantile(number("alpha", alpha, high=1), df) * error
        columns = {"estimate": pool.beta, "std_err": error, "df": df}
        columns["pvalue"] = 2 * stdtr(df, -np.abs(pool.beta / error))
        columns |= {"lower": pool.beta - reach, "upper": pool.beta + reach}
        columns["missing_information"] = share + (1 - share) * 2 / (df + 3) if pool.count else np.nan * share
        table = pd.DataFrame(columns, list(names)).mask(pd.Series(is_unknown, list(names)), axis=0)
        notes = [*notes, *(["What is NaN cannot be estimated."] if is_unknown.any() else [])]
        if pool.count is None:
            notes.append("The errors are the jackknife's, which gives no fraction of missing information.")
        self.table = ResultTable.of(table, f"Pooled estimates ({self.method})", notes)

    def _shown_table(self) -> ResultTable:
        return self.table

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
    ) -> MarginalMeans:
        """Pool the marginal means, and any comparison among them, on the scale of the model.

        Parameters
        ----------
        factor, by, at, trend, alpha, weights
            As for a fit's `marginal_means`. Covariates are held at their means in the first data set.
        scale : {"link", "response"}
            "response" turns the pooled means back.

        Returns
        -------
        MarginalMeans

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Y ~ N + V + (1 | B)", datasets.load("oats")).fit("reml")
        >>> ctau.pool([fit, fit]).marginal_means("V").table["estimate"].round(1).tolist()
        [104.5, 109.8, 97.6]
        """
        example = self._example
        if example is None:
            raise NotAvailableError("Marginal means are pooled only for this package's fits.")
        needs_more = example.record.power is not None or not example.observation.is_typical_by_link
        if choice("scale", scale, ("link", "response")) == "response" and needs_more:
            raise OptionError("Turning these means back needs more than the coefficients. Use scale='link'.")
        pool = self._pool
        to_user = np.eye(example.n_joint - 1, len(pool.beta))
        blind = (example.uncertainty.to_user @ example.uncertainty.blind)[: len(pool.beta)]
        uncertainty = Uncertainty(to_user, pool.within + pool.between, blind)
        errors = replace(example.record.errors, uncertainty=uncertainty, freedom=pool)
        record = replace(example.record, beta=pool.beta, errors=errors, power=None)
        fit = Fit(example.problem, example.options, record)
        fit.derived["no plain fit"] = True
        return MarginalMeans(fit, factor, by, at, trend, alpha, weights, scale)


@dataclass(frozen=True)
class _ConstantDf:
    df: float

    def __call__(self, contrasts: Floats) -> Floats:
        return np.full(len(contrasts), self.df)


def pool_of_fits(fits: Sequence[Fit]) -> Pool:
    identity = np.eye(len(fits[0].record.beta))
    within = np.mean([fit.between_fixed(identity) for fit in fits], axis=0)
    return Pool.by_rubin(np.array([fit.record.beta for fit in fits]), within, fits[0].record.errors.freedom.each)


def notes_on_convergence(converged: Sequence[bool]) -> list[str]:
    failed = len(converged) - sum(converged)
    if not failed:
        return []
    note = f"{failed:,} of the {len(converged):,} fits did not converge. Do not rely on these numbers."
    warn(note, ConvergenceWarning)
    return [note]


def _require_same_terms(names: Sequence[Sequence[str]]) -> None:
    for other in names[1:]:
        if list(other) != list(names[0]):
            odd = sorted(set(other) ^ set(names[0]))
            detail = f"only some have {listing(odd)}" if odd else "their order differs"
            raise OptionError(f"The fits must be of one model, with the same terms, but {detail}.")


def pooled_fits(fits: Sequence[Fit], alpha: float) -> PooledResults:
    _require_same_terms([fit.problem.names.fixed for fit in fits])
    if len({(fit.problem.names.response, fit.observation.name, fit.is_blank.tobytes()) for fit in fits}) > 1:
        raise OptionError("The fits must be of one model, but differ in the response, its family or their rank.")
    notes = notes_on_convergence([fit.record.convergence.converged for fit in fits])
    # One that lacks an error must stand for all, or its zero would pass for certainty.
    example = max(fits, key=lambda fit: fit.lacks_error(np.eye(len(fit.record.beta))).sum())
    return PooledResults(pool_of_fits(fits), example.problem.names.fixed, len(example.problem.y), example, notes, alpha)


def pooled_others(fits: Sequence[Foreign], alpha: float) -> PooledResults:
    """Of statsmodels. A mixed model's variances are left out."""
    params = [pd.Series(getattr(fit, "fe_params", fit.params)) for fit in fits]
    k = len(params[0])
    names = [
        fit.model.exog_names if isinstance(fit.params, np.ndarray) else one.index
        for fit, one in zip(fits, params, strict=True)
    ]
    _require_same_terms(names)
    within = np.mean([np.asarray(fit.cov_params())[:k, :k] for fit in fits], axis=0)
    df = float(fits[0].df_resid) if getattr(fits[0], "use_t", False) else _ENDLESS
    notes = notes_on_convergence([bool(getattr(fit, "converged", True)) for fit in fits])
    pool = Pool.by_rubin(np.array(params), within, _ConstantDf(df))
    return PooledResults(pool, list(names[0])[:k], int(fits[0].nobs), None, notes, alpha)
