"""The search for a short list of cells and levels without which REML agrees with a robust fit.

With e = y - X beta_robust, the gap is exactly (X' Sigma^-1 X)^-1 X' Sigma^-1 e, so it splits by cell and by level. That
only proposes whom to leave out next, since outliers also inflate REML's Sigma. A refit confirms every step.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._arrays import Bools, Floats
from .._progress import Tick
from ..gaussian import Gaussian
from ..gaussian.factor import totals_by
from ..results.fit import Fit
from ..results.other_answer import AGREEMENT
from ..results.refits import Refit, refit
from .suspects import Suspect, Suspects

LONGEST_LIST = 12
# A level is named in place of a cell only if the cell does less than this share of what the level does.
_PREFERENCE_FOR_CELLS = 0.7
# A suspect that is expected to close less than this share of the gap is not tried.
_LEAST_PULL = 0.02
# One that holds this share of REML's sum of squares is tried whatever its pull, which it may hide through Sigma.
_DOMINANT = 0.15
# A list that does not close the gap ends with the last name that took this share off it.
_SIZEABLE = 0.25


class GapSearch:
    """REML, or ML, without chosen rows, and its distance from the robust fit."""

    def __init__(self, robust: Fit, classical: Fit, suspects: Suspects, tick: Tick) -> None:
        self._robust = robust
        self._design = classical.design
        self._working = classical.design_with_spreads
        if classical.record.family is not None:
            # The classical fit's working response is what pulls on its coefficients.
            working = self._working.to_user_order(self._working.y)
            suspects.level_errors = working - robust.problem.exog @ robust.record.beta
            suspects.cell_errors = classical.record.family.working - classical.record.family.cavity_mean
        # Four digits of a standard deviation are plenty.
        self._options = replace(classical.options, tol=max(classical.options.tol, 1e-4))
        self._suspects = suspects
        self._tick = tick
        self._errors = np.sqrt(np.diag(robust.record.errors.cov_params)[: len(robust.record.beta)])
        self._gamma = classical.scaled.gamma
        self._known: dict[frozenset[Suspect], Refit | None] = {}
        self.first_gaps = self.gaps(classical.record.beta)

    def gaps(self, beta: Floats) -> Floats:
        """(K,) from the robust estimates, in their standard errors; NaN where they have none."""
        return (beta - self._robust.record.beta) / self._errors

    def largest_gap(self, found: Refit | None) -> float:
        """Infinite if there is no fit, or if it lacks a coefficient."""
        if found is None or (np.isnan(found.beta) & np.isfinite(self._errors)).any():
            return np.inf
        return largest(self.gaps(found.beta))

    def without_rows(self, rows: Bools, precisions: Floats | None = None) -> Refit | None:
        """Both are in the user's order."""
        self._tick()
        design = self._design if precisions is None else self._design.with_precisions(precisions[self._design.order])
        # From a start of its own, since the rows that go may have spoilt the variances.
        return refit(design, ~rows[design.order], self._options, None)

    def without(self, names: list[Suspect]) -> Refit | None:
        if frozenset(names) not in self._known:
            self._known[frozenset(names)] = self.without_rows(self._suspects.rows_of(names))
        return self._known[frozenset(names)]

    def culprits(self) -> list[Suspect]:
        """Leave out the likeliest suspect until the fits agree, then take back those that were not needed."""
        names: list[Suspect] = []
        barred: list[Suspect] = []
        gaps = self.first_gaps
        while largest(gaps) > AGREEMENT and len(names) + len(barred) < LONGEST_LIST:
            suspect = self._likeliest(gaps, names, barred)
            if suspect is None:
                break
            found = self.without([*names, suspect])
            if found is None or np.isinf(self.largest_gap(found)):
                barred.append(suspect)
                continue
            names.append(suspect)
            gaps = self.gaps(found.beta)
            self._gamma = found.found.solution.gamma
        if largest(gaps) > AGREEMENT:
            return self._sizeable(names)
        for suspect in names[-2::-1]:
            others = [name for name in names if name != suspect]
            if self._may_be_spared(suspect, names) and self.largest_gap(self.without(others)) <= AGREEMENT:
                names = others
        return names

    def _may_be_spared(self, suspect: Suspect, names: list[Suspect]) -> bool:
        """To save a refit: not if its return would, to first order, leave twice the gap that is allowed."""
        found = self.without(names)
        assert found is not None
        rows = self._suspects.rows_of([suspect]) & ~self._suspects.rows_of([name for name in names if name != suspect])
        gains = self._gains(~self._suspects.rows_of(names) | rows)[0]
        errors = self._suspects.cell_errors if suspect.factor is None else self._suspects.level_errors
        return largest(self.gaps(found.beta) + errors[rows] @ gains[rows]) < 2 * AGREEMENT

    def _sizeable(self, names: list[Suspect]) -> list[Suspect]:
        left = [largest(self.first_gaps), *(self.largest_gap(self.without(names[: n + 1])) for n in range(len(names)))]
        for count in range(len(names), 0, -1):
            if left[count] < (1 - _SIZEABLE) * min(left[:count]):
                return names[:count]
        return []

    def _gains(self, keep: Bools) -> tuple[Floats, Floats]:
        """In the user's order: (N, K) the gaps' derivatives in each response, and (N,) the terms of e' Sigma^-1 e."""
        design = self._working
        sigma = Gaussian(design, keep[design.order]).at(self._gamma)
        errors = self._suspects.level_errors[design.order]
        solved = sigma.solve(np.column_stack([design.x, errors]))
        gains = solved[:, :-1] @ (sigma.beta_covariance @ design.beta_map.T / self._errors)
        return design.to_user_order(np.nan_to_num(gains)), design.to_user_order(solved[:, -1] * errors)

    def _likeliest(self, gaps: Floats, names: list[Suspect], barred: list[Suspect]) -> Suspect | None:
        """The one that dominates REML's sum of squares, or else the one whose pull closes most of the gap."""
        suspects = self._suspects
        keep = ~suspects.rows_of(names)
        gains, squares = self._gains(keep)
        cells = suspects.cells
        by_factor = {None: (cells, gains[cells] * suspects.cell_errors[cells, None], squares[cells])}
        for factor, places in suspects.levels.items():
            codes, labels = self._robust.problem.all_groupings[factor]
            totals = totals_by(codes, len(labels), np.column_stack([gains * suspects.level_errors[:, None], squares]))
            by_factor[factor] = (places, totals[places, :-1], totals[places, -1])  # type: ignore[index]
        best = None
        best_score = _LEAST_PULL
        for name, (places, pulls, sizes) in by_factor.items():
            closed = 1 - _distance(np.nan_to_num(gaps) - pulls) / _distance(np.nan_to_num(gaps))
            shares = sizes / max(squares.sum(), 1e-300)
            scores = np.where(shares > _DOMINANT, np.maximum(closed, shares), closed)
            scores[np.isin(places, [suspect.place for suspect in names + barred if suspect.factor == name])] = 0
            if name is not None:
                scores *= _PREFERENCE_FOR_CELLS
            if scores.max(initial=0) > best_score:
                best = Suspect(name, int(places[scores.argmax()]))
                best_score = scores.max()
        return best


def largest(gaps: Floats) -> float:
    return float(np.abs(np.nan_to_num(gaps)).max())


def _distance(gaps: Floats) -> Floats:
    """The fourth-power norm of the last axis: near the largest gap, which decides, but moved by the others too."""
    return np.asarray(np.linalg.norm(gaps, 4, axis=-1))
