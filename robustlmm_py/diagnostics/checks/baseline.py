"""What all checks start from: the rows that the fit keeps, or else a robust one, and the user's variables."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._arrays import Bools, Floats
from ...design.core import Design
from ...design.structure import Structure
from ...estimators import estimate, reweighted_beside
from ...estimators.base import Start
from ...estimators.options import check_options
from ...estimators.starts import leading_groups, spans_all_columns
from ...gaussian import Conditional, Gaussian
from ...hypotheses.likelihood_ratio import deviance_on
from ...reading.factors import Levels
from ...reading.formulas import quoted
from ...results.fit import Fit
from ...results.noise import rows_that_belong

# A fault that so many rows do not show does little harm. Larger data are checked on a fair sample of the groups.
MOST_ROWS = 20_000
# Of the changes that one check tries.
MOST_CANDIDATES = 10


@dataclass(frozen=True)
class Finding:
    pvalue: float
    advice: str


@dataclass(frozen=True)
class Candidate:
    """Something that a formula can name, in the design's row order."""

    code: str
    values: Floats  # (N,) numbers, or a factor's codes
    is_factor: bool

    @cached_property
    def columns(self) -> Floats:
        """(N, m) indicators of all levels but the first, or the standardised number with wild values pulled in."""
        if self.is_factor:
            return (self.values[:, None] == np.unique(self.values)[1:]).astype(float)
        return standardised(self.values)[:, None]


def standardised(values: Floats) -> Floats:
    centred = values - np.median(values)
    return (centred / (np.quantile(np.abs(centred), 0.9) or np.abs(centred).max() or 1)).clip(-10, 10)


def new_directions(known: Floats, columns: Floats) -> Floats:
    """Orthogonal columns of mean square 1 for what `columns` add to the span of `known`."""
    rest = columns - known @ np.linalg.lstsq(known, columns, rcond=None)[0] if known.size else columns
    vectors, sizes, _ = np.linalg.svd(rest, full_matrices=False)
    return vectors[:, sizes > 1e-4 * np.sqrt(len(rest))] * np.sqrt(len(rest))


def sampled(design: Design) -> Design:
    if (count := leading_groups(design, design.sizes, MOST_ROWS)) == design.n_groups:
        return design
    sample = design.take_groups(np.arange(count))
    return sample if spans_all_columns(sample) else design


class Baseline:
    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.problem = fit.problem
        self.options = check_options(tol=1e-4, seed=fit.options.seed)
        design = sampled(fit.design)
        is_known = fit.options.estimator == "composite-tau" and design is fit.design
        self.composite = estimate(design, self.options, fit.as_start if is_known else None)
        self.reweighted = reweighted_beside(self.composite, self.options)
        self.design: Design = self.reweighted.design
        self.keep: Bools = self.reweighted.solution.weights() > 0
        if fit.method.reweights:
            self.keep = rows_that_belong(fit)[design.order]

    @cached_property
    def conditional(self) -> Conditional:
        """Each row given the other rows kept, under `plain_fit`. The variances are in the data's units."""
        start = self.plain_fit[1]
        residuals = self.design.y - self.design.x @ start.beta
        sigma = Gaussian(self.design, self.keep).at(start.gamma)
        variance = residuals @ sigma.solve(residuals) / max(self.keep.sum() - len(start.beta), 1)
        found = sigma.conditional(residuals / np.sqrt(variance))
        return Conditional(found.residual, found.variance * variance * self.reweighted.unit**2)

    @cached_property
    def plain_fit(self) -> tuple[float, Start]:
        """-2 log L of untrimmed REML on the rows kept, and where it is least."""
        solution = self.reweighted.solution
        return deviance_on(self.design, self.keep, Start(solution.beta, solution.gamma), True, self.options)[:2]

    def deviance(self, structure: Structure, gamma: Floats) -> float:
        """The same under another covariance model, from this start."""
        design = replace(self.design, structure=structure, cache={})
        start = Start(self.plain_fit[1].beta, gamma)
        return deviance_on(design, self.keep, start, True, self.options)[0]

    @cached_property
    def time(self) -> Candidate | None:
        """The model's `time`, as numbers if it has any."""
        occasions = self.design.structure.occasions
        labels = self.problem.time_labels
        title = self.problem.names.time
        if occasions is None or labels is None:
            return None
        if labels.dtype.kind in "if":
            return Candidate(quoted(title), labels.to_numpy(dtype=float)[occasions], False)
        return Candidate(f"C({quoted(title)})", occasions, True)

    @cached_property
    def variables(self) -> list[Candidate]:
        """The factors of the fixed and random formulas; for a basis such as a spline, the number behind it."""
        problem = self.problem
        recipe = self.problem.recipe
        order = self.design.order
        if recipe is None:
            columns = zip(problem.names.fixed, problem.exog.T, strict=True)
            return [Candidate(name, values[order], False) for name, values in columns if np.ptp(values)]
        found = {}
        for code in recipe.codes("fixed", *(part.side for part in recipe.parts if not part.by_level)):
            fitted = recipe.fitted_values(code)
            if isinstance(fitted, Levels):
                found[code] = Candidate(code, fitted.codes[order], True)
            elif fitted is not None and fitted.shape[1] == 1:
                found[code] = Candidate(code, fitted[order, 0], False)
            else:
                for name in recipe.columns_in(code):
                    column = recipe.table[name]
                    if column.dtype.kind in "if":
                        found[quoted(name)] = Candidate(quoted(name), column.to_numpy(dtype=float)[order], False)
        return list(found.values())
