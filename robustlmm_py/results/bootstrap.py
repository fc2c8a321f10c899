"""Bootstrap draws and the intervals that come from them."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._arrays import Floats
from ..design.groupings import require_independent_groups
from ..design.limits import MAX_DRAWS
from ..display.frames import ResultTable, ShownAsTable
from ..estimators.base import ENOUGH_GROUPS
from ..estimators.options import choice, number, whole_number
from ..exceptions import DataError, FailedDrawsWarning, FewGroupsWarning, OptionError, warn
from ..inference.bootstrap import KINDS, Resampler, jackknife, resample
from .fit import Fit
from .saved_rho import for_refitting


def resampler_of(fit: Fit, tol: float = 1e-4) -> Resampler:
    """Four digits of a standard deviation are plenty for a draw."""
    options = replace(for_refitting(fit.options), tol=max(fit.options.tol, tol))
    precisions = None if fit.precisions is None else fit.precisions[fit.design.order]
    family = None if fit.observation.is_linear else fit.family.take(fit.design.order)
    return Resampler(fit.design, options, fit.as_start, fit.scaled.eta, precisions, family)


class Bootstrap(ShownAsTable):
    """Refits on resampled data. `fit.bootstrap` makes them.

    Attributes
    ----------
    params : DataFrame
        One row for each draw that gave a fit, with the columns of the fit's `params`.
    variances : DataFrame
        The same draws' variances, in data units.
    n_failed : int
        The draws that gave no fit.
    failures : dict
        Their number, by reason.
    """

    def __init__(
        self, fit: Fit, n_boot: int, kind: str | None, n_jobs: int | None, seed: int, progress: bool | None
    ) -> None:
        if kind is None:
            kind = "parametric" if fit.is_model_based else "cluster"
        self.kind = choice("kind", kind, KINDS)
        self.n_boot = whole_number("n_boot", n_boot, 2, MAX_DRAWS)
        if kind != "parametric":
            require_independent_groups(fit.design, f"kind={kind!r}", "'parametric'")
        if kind == "wild" and not fit.observation.is_linear:
            raise OptionError("kind='wild' flips residuals, which this model lacks. Use 'parametric' or 'cluster'.")
        if kind == "wild" and (count := fit.record.errors.df + 1) < ENOUGH_GROUPS:
            warn(f"With {count} groups, wild bootstrap intervals are too short. Leave kind out.", FewGroupsWarning)
        self._source = resampler_of(fit)
        self._fit = fit
        self._n_jobs = n_jobs
        self._progress = progress
        draws, reasons = resample(self._source, kind, n_boot, whole_number("seed", seed, 0), n_jobs, progress)
        self.n_failed = len(reasons)
        self.failures = dict(Counter(reasons))
        if len(draws) < 2:
            raise DataError(
                f"Only {len(draws)} of {n_boot} bootstrap draws gave a fit: {self.failures}. Simplify the model."
            )
        if reasons:
            warn(
                f"{len(reasons)} of {n_boot} bootstrap draws gave no fit and are left out: {self.failures}.",
                FailedDrawsWarning,
            )
        self.params, self.variances = self._frames(draws)

    def _frames(self, draws: Floats) -> tuple[pd.DataFrame, pd.DataFrame]:
        problem = self._fit.problem
        k = len(self._fit.record.beta)
        dropped = np.where(self._fit.is_blank, np.nan, 0)
        params = [np.concatenate([draw[:k] + dropped, problem.reported(draw[k:-1])[0]]) for draw in draws]
        variances = [problem.in_data_units(draw[k:-1], draw[-1]) for draw in draws]
        names = problem.names
        in_data_units = pd.DataFrame(variances, columns=list(names.variances))
        return pd.DataFrame(params, columns=list(names.params)), in_data_units.iloc[
            :, : None if problem.observation.has_free_scale else -1
        ]

    @cached_property
    def _estimates(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        record = self._fit.record
        return self._frames(np.concatenate([record.beta, record.gamma, [record.eta]])[None])

    @cached_property
    def _jackknife(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        draws = jackknife(self._source, self._n_jobs, self._progress)
        if len(draws) < 3:
            raise DataError(
                "The fits that leave out a group failed, so there is no BCa interval. Use the percentile one."
            )
        return self._frames(draws)

    def _valid(self, table: pd.DataFrame) -> pd.DataFrame:
        """Flipping a group's signs leaves its squares as they are, so a wild draw says nothing about variances."""
        if self.kind == "wild":
            table.loc[~table.index.isin(self._fit.problem.names.fixed)] = np.nan
        return table

    @property
    def bse(self) -> pd.Series:
        """Standard deviations of `params`. A wild bootstrap has none for variances."""
        return self._valid(self.params.std())

    def conf_int(self, alpha: float = 0.05, method: str = "percentile", *, variances: bool = False) -> pd.DataFrame:
        """Return confidence limits from the draws.

        Flipping signs cannot vary a variance, so a wild bootstrap gives NaN for those.

        Parameters
        ----------
        alpha : float
            Intervals cover with probability 1 - alpha.
        method : {"percentile", "bca"}
            The percentile intervals covered better in our studies.
        variances : bool
            Give limits for the variances in data units, in place of `params`.

        Returns
        -------
        DataFrame
            The columns 0 and 1 hold the lower and upper limits.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> fit.bootstrap(5).conf_int().shape
        (5, 2)
        """
        side = int(variances)
        draws = (self.params, self.variances)[side]
        tails = np.tile([number("alpha", alpha, high=1) / 2, 1 - alpha / 2], (draws.shape[1], 1))
        if choice("method", method.lower() if isinstance(method, str) else method, ("percentile", "bca")) == "bca":
            tails = _corrected(
                tails, draws.to_numpy(), self._estimates[side].to_numpy(), self._jackknife[side].to_numpy()
            )
        limits = np.full(tails.shape, np.nan)
        for place, name in enumerate(draws):
            if draws[name].notna().all():
                limits[place] = np.quantile(draws[name], tails[place], method="weibull")
        return self._valid(pd.DataFrame(limits, index=draws.columns))

    def summary(self, alpha: float = 0.05, method: str = "percentile") -> ResultTable:
        """Tabulate the fixed effects and, unless the bootstrap is wild, the variances in data units.

        Parameters
        ----------
        alpha : float
            Intervals cover with probability 1 - alpha.
        method : {"percentile", "bca"}
            The percentile intervals covered better in our studies.

        Returns
        -------
        ResultTable
            `estimate`, `std_err`, `lower` and `upper`.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> fit.bootstrap(5).summary().shape
        (6, 4)
        """
        tables = []
        for side, draws in enumerate((self.params, self.variances)[: 1 if self.kind == "wild" else 2]):
            limits = self.conf_int(alpha, method, variances=bool(side))
            columns = {
                "estimate": self._estimates[side].iloc[0],
                "std_err": draws.std(),
                "lower": limits[0],
                "upper": limits[1],
            }
            tables.append(pd.DataFrame(columns).iloc[: None if side else len(self._fit.record.beta)])
        title = f"{self.kind}: {self.n_boot} draws, {self.n_failed} failed"
        return ResultTable.of(pd.concat(tables).rename_axis(columns=title), f"Bootstrap, {title}")

    def _shown_table(self) -> ResultTable:
        return self.summary()


def _corrected(tails: Floats, draws: Floats, estimate: Floats, left_out: Floats) -> Floats:
    """Efron's bias-corrected and accelerated levels."""
    below = ((draws < estimate).sum(axis=0) + (draws == estimate).sum(axis=0) / 2 + 0.5) / (len(draws) + 1)
    influence = left_out.mean(axis=0) - left_out
    influence /= np.sqrt((influence**2).sum(axis=0)) + 1e-300
    bias = ndtri(below)[:, None]
    acceleration = (influence**3).sum(axis=0)[:, None] / 6
    shifted = bias + ndtri(tails)
    return ndtr(bias + shifted / np.maximum(1 - acceleration * shifted, 1e-3))
