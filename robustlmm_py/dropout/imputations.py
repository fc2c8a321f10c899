"""Completed data, with their pooled analyses."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import product
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._progress import progress_bar
from .._threads import threads
from .._typing import Foreign, Label, Unchecked
from ..design.groupings import require_independent_groups
from ..design.limits import MAX_DRAWS, check_entries
from ..estimators import guarded
from ..estimators.options import choice, number, whole_number
from ..exceptions import DataError, NotAvailableError, OptionError, listing
from ..observation.transformations import BoxCox, Transformation
from ..reading.formulas import caller_namespace
from ..results.fit import Fit
from . import repeats
from .analysis import Analysis
from .imputer import Imputer, rows_of_level
from .pooling import Pool, PooledResults, notes_on_convergence
from .tipping import TippingPoint
from .visits import visits_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SHIFTS = 10_000


class Imputations:
    """Data with their missing responses filled in. `fit.impute` makes them.

    Attributes
    ----------
    imputed : Series
        Whether each row of the `frames` had its response filled in.
    method : str
    """

    def __init__(
        self,
        fit: Fit,
        read: Callable[..., Foreign],
        strategy: Unchecked,
        reference: Unchecked,
        method: str,
        count: int,
        delta: Unchecked,
        seed: int,
        n_jobs: int | None,
        progress: bool | None,
    ) -> None:
        _require_imputable(fit)
        self._fit = fit
        self._read = read
        self.method = choice("method", method, ("draws", "conditional-mean"))
        self._visits = visits_of(fit.problem)
        self._missing = self._visits.is_missing
        if not self._missing.any():
            raise DataError("No response is missing. If absent visits have no rows, give mixedlm time=.")
        self.imputed = pd.Series(self._missing, self._visits.frame.index, name="imputed")
        self._shift = self._shifts(delta)
        with threads(1), guarded():
            imputer = Imputer.of(fit, self._visits, strategy, reference)
            self._groups = imputer.own.groups
            self._without = None
            if method == "draws":
                check_entries(whole_number("n", count, 2, MAX_DRAWS) * len(self._missing), "So many completed sets")
                self._values = repeats.drawn(fit, imputer, count, whole_number("seed", seed, 0), n_jobs, progress)
            else:
                require_independent_groups(fit.design, "The jackknife", "method='draws'")
                record = fit.record
                self._values = imputer.imputed(np.concatenate([record.beta, record.gamma, [record.eta]]), None)[None]
                self._without = repeats.left_out(fit, imputer, n_jobs, progress)
        self._note = f"{self._missing.sum():,} of {len(self._missing):,} values of {self._visits.response} are imputed"
        self._note += f" ({strategy}{', shifted' if self._shift.any() else ''})."

    def __repr__(self) -> str:
        how = "Conditional means" if self._without is not None else f"{len(self._values):,} draws"
        return f"<{how}: {self._note.removesuffix('.')}>"

    def _shifts(self, delta: Unchecked) -> Floats:
        """For each missing value."""
        shifts = np.zeros(len(self._missing))
        if isinstance(delta, Real):
            shifts += number("delta", delta, -np.inf)
        elif delta is not None:
            for name, level, shift in _by_level(delta, "delta={'therapy': {'drug': 2}}"):
                shifts += number("A shift", shift, -np.inf) * rows_of_level(self._visits.frame, name, level, "delta")
        return shifts[self._missing]

    def _completed(self, imputed: Floats) -> Floats:
        values = self._visits.frame[self._visits.response].to_numpy(dtype=float, na_value=np.nan, copy=True)
        values[self._missing] = imputed + self._shift
        return values

    def _frame(self, imputed: Floats) -> pd.DataFrame:
        return self._visits.frame.assign(**{self._visits.response: self._completed(imputed)})

    @cached_property
    def frames(self) -> list[pd.DataFrame]:
        """The completed data: your rows, and after them any absent visits. Conditional means give one frame."""
        return [self._frame(imputed) for imputed in self._values]

    def analyse(self, formula: str, subset: str | None = None, **arguments: Unchecked) -> PooledResults:
        """Fit a model to each completed set, and pool the coefficients.

        Draws are pooled by Rubin's rules. Conditional means get the jackknife's errors, and need an analysis that is
        linear in the response.

        Parameters
        ----------
        formula : str
            Without random terms, it is fitted by least squares.
        subset : str, optional
            A query that chooses the rows, such as "visit == 7".
        **arguments
            `alpha`; and for a mixed model those of `mixedlm` and of `fit`. The estimator is the imputing fit's.

        Returns
        -------
        PooledResults

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> trial = datasets.load("antidepressant")
        >>> fit = ctau.mixedlm("change ~ C(visit)*therapy + (1 | patient)", trial, time="visit").fit("reml")
        >>> fit.impute(n=5).analyse("change ~ therapy", "visit == 7").nobs
        172
        """
        alpha = arguments.pop("alpha", 0.05)
        return self._pooled(self._analysis(formula, subset, arguments), np.zeros(len(self._shift)), alpha)

    def _analysis(self, formula: str, subset: str | None, arguments: dict[str, Unchecked]) -> Analysis:
        given = set(arguments)
        arguments = {"estimator": self._fit.options.estimator} | arguments
        arguments["eval_env"] = caller_namespace(arguments.get("eval_env", 0))
        frame = self._frame(self._values[0])
        analysis = Analysis(frame, self._visits.response, formula, subset, arguments, self._read)
        if not analysis.is_mixed and given - {"eval_env"}:
            raise OptionError(f"Without random terms the analysis is least squares, which takes no {listing(given)}.")
        if self._without is not None:
            self._require_linear(analysis)
        return analysis

    def _require_linear(self, analysis: Analysis) -> None:
        """A conditional mean stands for its values only in what is linear in them, on the scale of that mean."""
        fitted = self._fit.observation.transformation
        scale = Transformation() if isinstance(fitted, BoxCox) else fitted
        other = analysis.example
        is_plain = other.method.is_classical and other.observation.is_linear and other.problem.measured is None
        if not (is_plain and analysis.is_linear_in(scale)):
            raise OptionError(
                "Conditional means suit only least squares, ML or REML, with a left side that is linear in "
                f"{self._fit.problem.names.response}. Use method='draws'."
            )

    def _pooled(self, analysis: Analysis, shift: Floats, alpha: float) -> PooledResults:
        example = analysis.example
        with threads(1), guarded():
            betas, covariances, converged = zip(
                *(analysis.estimates(self._completed(imputed + shift)) for imputed in self._values), strict=True
            )
            if self._without is None:
                pool = Pool.by_rubin(np.array(betas), np.mean(covariances, axis=0), example.record.errors.freedom.each)
            else:
                without = []
                for group in range(self._groups.max() + 1):
                    # A group with no value took no part in the fit.
                    imputed = self._without[group] if group < len(self._without) else self._values[0]
                    beta, _, has_converged = analysis.estimates(self._completed(imputed + shift), self._groups != group)
                    without.append(beta)
                    converged += (has_converged,)
                pool = Pool.by_jackknife(betas[0], np.array(without), example.record.errors.freedom.each)
        notes = [self._note, *notes_on_convergence(converged)]
        return PooledResults(pool, example.problem.names.fixed, len(example.problem.y), example, notes, alpha)

    def tipping_point(
        self,
        formula: str,
        term: str,
        deltas: Mapping[str, Mapping[Label, Sequence[float]]],
        subset: str | None = None,
        *,
        alpha: float = 0.05,
        progress: bool | None = None,
        **arguments: Unchecked,
    ) -> TippingPoint:
        """Find how far the imputed values must be shifted before a conclusion changes.

        Parameters
        ----------
        formula, subset, **arguments
            As for `analyse`.
        term : str
            A coefficient, or a term that has one.
        deltas : dict
            The shifts to try in one arm or two, such as {"therapy": {"drug": [0, 2, 4]}}. They add to any `delta`.
        alpha : float
            The level of the test.
        progress : bool, optional
            Show a progress bar. By default one appears after two seconds.

        Returns
        -------
        TippingPoint

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> trial = datasets.load("antidepressant")
        >>> fit = ctau.mixedlm("change ~ C(visit)*therapy + (1 | patient)", trial, time="visit").fit("reml")
        >>> shifts = {"therapy": {"drug": [0, 4, 8]}}
        >>> fit.impute(n=5).tipping_point("change ~ therapy", "therapy", shifts, "visit == 7").table.shape
        (3, 7)
        """
        arms = _by_level(deltas, "deltas={'therapy': {'drug': [0, 2, 4]}}")
        if len(arms) > 2:
            raise OptionError("deltas takes the shifts of one arm, or of two.")
        members = [rows_of_level(self._visits.frame, name, level, "deltas")[self._missing] for name, level, _ in arms]
        grids = [sorted({number("A shift", one, -np.inf) for one in np.ravel(given).tolist()}) for *_, given in arms]
        count = whole_number("The number of shifts", int(np.prod([len(grid) for grid in grids])), 1, _MOST_SHIFTS)
        analysis = self._analysis(formula, subset, arguments)
        names = analysis.example.problem.names
        single = {name: names.fixed[first] for name, (first, stop) in names.terms.items() if stop == first + 1}
        single |= {name: name for name in names.fixed}
        coefficient = single[choice("term", term, single)]
        rows = {}
        with progress_bar(progress, "tipping point", count) as tick:
            for shifts in product(*grids):
                pooled = self._pooled(analysis, np.array(shifts) @ np.array(members), alpha)
                rows[shifts] = pooled.table.loc[coefficient]
                tick()
        table = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows, names=[str(arm[1]) for arm in arms]))
        return TippingPoint(table, coefficient, alpha, pooled.table.notes)

    def plot_missing(self, by: str | None = None) -> Figure:
        """Draw who left when, and how their values went before, as the fit's own `plot_missing` does.

        Parameters
        ----------
        by : str, optional
            The column of the arms.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> trial = datasets.load("antidepressant")
        >>> fit = ctau.mixedlm("change ~ C(visit)*therapy + (1 | patient)", trial, time="visit").fit("reml")
        >>> figure = fit.impute(n=2).plot_missing()
        """
        from .patterns import plot_missing

        return plot_missing(self._fit, by)


def _require_imputable(fit: Fit) -> None:
    if not fit.observation.is_linear:
        raise NotAvailableError(
            "impute needs a Gaussian response with ordinary random terms and no censoring, since only there is the law "
            "of the missing values exact. The fit itself holds when values are missing at random."
        )
    if not (fit.method.is_classical or fit.method.reweights):
        raise NotAvailableError(
            f"estimator={fit.options.estimator!r} is biased by dropout that follows the values seen. Impute from "
            "'adaptive' or 'reml'."
        )
    if not fit.record.convergence.converged:
        raise NotAvailableError("The fit did not converge, so nothing should be imputed from it.")


def _by_level(given: Unchecked, example: str) -> list[tuple[Label, Label, Unchecked]]:
    if not (
        isinstance(given, Mapping) and given and all(isinstance(part, Mapping) and part for part in given.values())
    ):
        raise OptionError(f"Give the shifts by column and level, as in {example}.")
    return [(name, level, value) for name, part in given.items() for level, value in part.items()]
