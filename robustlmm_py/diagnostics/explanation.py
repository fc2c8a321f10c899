"""The paragraph that says how a robust fit differs from REML, and why."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._arrays import Bools, Floats
from ..display.labels import joined, spelled
from ..display.numbers import pvalue_in_words, shown_beside
from ..exceptions import RobustLMMError
from ..results.fit import Fit
from ..results.icc import icc_opinion
from ..results.noise import rows_set_aside, set_aside_in_words
from ..results.other_answer import AGREEMENT
from ..results.refits import Refit
from .checks import Check
from .culprits import GapSearch, largest
from .diagnosis import diagnosis_of
from .suspects import Suspect, Suspects
from .verdict import cause_in_words

_ALPHA = 0.05
_MOST_NAMED = 3
# REML's standard error is worth a word if it is so many times the robust one.
_INFLATED = 1.5
# Just over the limit, any one outlier brings the gap under it. The paragraph says so if this share of it is left.
_LITTLE_GAINED = 0.7
_FAULTS = {
    "spread": "that the spread is not constant",
    "serial": "serial correlation",
    "slopes": "a missing random slope",
    "between": "a slope that differs between and within groups",
    "skewness": "skewed residuals",
    "level": "a spread that changes with the level",
    "dispersion": "overdispersion",
    "zeros": "excess zeros",
    "proportional odds": "an effect that differs between the thresholds",
}


@dataclass(frozen=True)
class Explanation:
    """`table` is that of `Sensitivity`. The classical fit is by REML or ML."""

    robust: Fit
    classical: Fit
    robust_name: str  # "this fit" or "the adaptive fit"
    table: pd.DataFrame
    suspects: Suspects
    search: GapSearch
    culprits: list[Suspect]

    def paragraph(self) -> str:
        sentences = self._warnings()
        if largest(self.search.first_gaps) <= AGREEMENT:
            sentences += self._agreement()
        else:
            sentences += self._gap()
        cause = cause_in_words(self.robust, self.robust_name)
        if largest(self.search.first_gaps) > AGREEMENT and "rows that" not in cause:
            sentences.append(set_aside_in_words(self.robust))
        sentences += [cause, *self._conclusions(), *self._inflated_errors(), *icc_opinion(self.robust)]
        return " ".join(sentence for sentence in sentences if sentence)

    @property
    def _name(self) -> str:
        return self.classical.method.title

    def _warnings(self) -> list[str]:
        sentences = []
        for name, fit in ((self.robust_name, self.robust), (self._name, self.classical)):
            if not fit.record.convergence.converged:
                sentences.append(f"{_capitalised(name)} did not converge, so do not rely on what follows.")
        unknown = self.table.index[self.table["gap"].isna() & ~self.robust.design.is_dropped]
        if len(unknown):
            sentences.append(f"{_few(list(unknown))} cannot be compared: {self.robust_name} has no standard error.")
        return sentences

    def _agreement(self) -> list[str]:
        sentences = [f"{self._name} and {self.robust_name} agree: no coefficient differs by over one standard error."]
        count = int(rows_set_aside(self.robust).sum())
        if count:
            effect = "it does" if count == 1 else "together they do"
            sentences.append(f"{set_aside_in_words(self.robust)[:-1]}, but {effect} little to the estimates.")
        return sentences

    @property
    def _lead(self) -> int:
        """The coefficient with the largest gap. The intercept leads only if no other differs."""
        sizes = np.abs(np.nan_to_num(self.search.first_gaps))
        others = sizes * (self.table.index != "Intercept")
        return int(others.argmax() if others.max() > AGREEMENT else sizes.argmax())

    def _value(self, beta: Floats, place: int) -> str:
        return shown_beside(beta[place], float(np.sqrt(self.robust.record.errors.cov_params[place, place])))

    def _gap(self) -> list[str]:
        lead = self._lead
        gaps = np.abs(np.nan_to_num(self.search.first_gaps))
        sentences = [
            f"{self._name}'s estimate of {self.table.index[lead]} is {self._value(self.classical.record.beta, lead)}, "
            f"{self.robust_name}'s {self._value(self.robust.record.beta, lead)}: {_errors(gaps[lead])} apart."
        ]
        others = [str(self.table.index[j]) for j in np.argsort(-gaps) if gaps[j] > AGREEMENT and j != lead]
        if others:
            sentences.append(f"They also differ on {_few(others)}.")
        if not self.culprits:
            return [*sentences, "No short list of values accounts for that.", *self._other_causes()]
        found = self.search.without(self.culprits)
        assert found is not None
        without = f"Without {self._named(self.culprits)}, {self._name} gives {self._value(found.beta, lead)}"
        left = self.search.largest_gap(found)
        if left <= AGREEMENT:
            sentences.append(f"{without}, and every coefficient is within one standard error.")
            if left > _LITTLE_GAINED * gaps.max():
                sentences.append("The gap was slight, and most of it remains: that is no sign of a wrong value.")
                return sentences
            return sentences + self._company()
        worst = self.table.index[np.abs(np.nan_to_num(self.search.gaps(found.beta))).argmax()]
        sentences.append(f"{without}, but {worst} is still {_errors(left)} away, which no short list accounts for.")
        return sentences + self._other_causes()

    def _company(self) -> list[str]:
        """Where the model is at fault, the culprits are only the farthest of many."""
        is_fault = diagnosis_of(self.robust).cause in ("skewness", "zeros", "dispersion")
        return ["These need not be errors."] if is_fault else []

    def _named(self, suspects: list[Suspect]) -> str:
        """'rows 17 and 43 (Subject 308) and Subject 332'."""
        problem = self.robust.problem
        by_group: dict[int, list[str]] = {}
        by_factor: dict[str, list[str]] = {}
        for suspect in suspects:
            label = spelled(self.suspects.label_of(suspect))
            if suspect.factor is None:
                by_group.setdefault(int(problem.groups[suspect.place]), []).append(label)
            else:
                by_factor.setdefault(suspect.factor, []).append(label)
        parts = []
        for group, labels in by_group.items():
            where = "" if problem.is_one_field else f" ({problem.names.groups} {spelled(problem.group_labels[group])})"
            parts.append(f"{'row' if len(labels) == 1 else 'rows'} {joined(labels)}{where}")
        parts += [f"all rows of {factor} {joined(labels)}" for factor, labels in by_factor.items()]
        if len(parts) > 1 and any(" and " in part for part in parts):
            return f"{', '.join(parts[:-1])}, and {parts[-1]}"
        return joined(parts)

    def _other_causes(self) -> list[str]:
        """Many outlying values, or unequal spreads, each confirmed by a refit; failing those, the model."""
        far = rows_set_aside(self.robust)
        precisions = self.robust.precisions
        trials: list[tuple[Bools, Floats | None]] = []
        if precisions is not None and np.ptp(precisions) > 0 and self.robust.observation.is_linear:
            trials.append((self.suspects.rows_of(self.culprits), precisions))
        if far.any():
            trials.append((far, None))
        if len(trials) == 2:
            trials.append((far, precisions))
        best = None
        least = np.inf
        for rows, weights in trials:
            found = self.search.without_rows(rows, weights)
            if self.search.largest_gap(found) < least:
                best = (rows if rows is far else None, weights is not None, found)
                least = self.search.largest_gap(found)
            if least <= AGREEMENT:
                break
        sentences = []
        if best is not None and best[2] is not None and least < max(AGREEMENT, largest(self.search.first_gaps) / 2):
            sentences = self._cause(best[0], best[1], best[2], least)
        if least <= AGREEMENT:
            return sentences
        if sentences:
            return [*sentences, "For the rest, see check()."]
        return self._faults_of_the_model()

    def _cause(self, rows: Bools | None, with_spreads: bool, found: Refit, left: float) -> list[str]:
        causes = []
        changes = []
        if rows is not None:
            causes.append(f"the {rows.sum():,} values set aside together ({rows.mean():.0%} of the rows)")
            changes.append("without those values")
        if with_spreads:
            factors = [
                name for name, noise in self.robust.record.robustness.factor_noise.items() if np.isfinite(noise.kappa)
            ]
            spreads = np.asarray(self.robust.precisions) ** -0.5
            causes.append(
                f"noise that differs by {joined(factors)}, from {spreads.min():.2g} to {spreads.max():.2g} times the "
                "typical standard deviation"
            )
            changes.append("with the noisy ones weighted down")
        verdict = "It comes from" if left <= AGREEMENT else "Most of it comes from"
        sentences = [
            f"{verdict} {', and from '.join(causes)}: {' and '.join(changes)}, {self._name} gives "
            f"{self._value(found.beta, self._lead)}."
        ]
        if with_spreads:
            sentences.append(f"So {self.robust_name} leans towards the effects in the quiet ones.")
        return sentences

    def _faults_of_the_model(self) -> list[str]:
        try:
            table = Check(self.robust).table
        except RobustLMMError:
            return ["The model could not be checked for a fault that would explain it."]
        faults = [_FAULTS[name] for name in table.index[table["flagged"]] if name in _FAULTS]
        if faults:
            return [f"check() finds {joined(faults)}. Under a wrong model the two fits estimate different things."]
        sentence = "check() finds no fault in the model. The two fits weigh even ordinary rows differently"
        if self.robust.method.reweights:
            return [f"{sentence}, and many mildly outlying ones may add up."]
        return [f"{sentence}, so they can differ by chance. Compare fit('adaptive'), which does so least."]

    def _conclusions(self) -> list[str]:
        pvalues = self.table.drop(index="Intercept", errors="ignore").iloc[:, -2:].dropna()
        robust, classical = pvalues.to_numpy().T
        changed = np.flatnonzero((robust < _ALPHA) != (classical < _ALPHA))
        signs = np.sign(self.table.loc[pvalues.index].iloc[:, :2].to_numpy()).prod(axis=1)
        opposed = pvalues.index[(robust < _ALPHA) & (classical < _ALPHA) & (signs < 0)]
        sentences: list[str] = []
        for j in changed[np.argsort(np.minimum(robust, classical)[changed])][:_MOST_NAMED]:
            sides = [(f"in {self.robust_name}", robust[j]), (f"under {self._name}", classical[j])]
            (yes, low), (no, high) = sorted(sides, key=lambda side: side[1])
            opening = "Likewise" if sentences else "At the 5% level"
            sentences.append(
                f"{opening}, {pvalues.index[j]} is significant {yes} ({pvalue_in_words(low)}) but not {no} "
                f"({pvalue_in_words(high)})."
            )
        if len(changed) > _MOST_NAMED:
            sentences.append(f"The table has {_counted(len(changed) - _MOST_NAMED, 'more such change')}.")
        if len(opposed):
            sentences.append(f"Both fits find {_few(list(opposed))} significant, but with opposite signs.")
        if not sentences and len(pvalues):
            sentences.append("No conclusion changes at the 5% level.")
        return sentences

    def _inflated_errors(self) -> list[str]:
        """Outliers that cancel in the estimates still cost REML its precision."""
        k = len(self.table)
        robust, classical = (
            np.sqrt(np.diag(fit.record.errors.cov_params)[:k]) for fit in (self.robust, self.classical)
        )
        ratios = np.nan_to_num(classical / robust)
        far = rows_set_aside(self.robust)
        if largest(self.search.first_gaps) > AGREEMENT or ratios.max() < _INFLATED or not far.any():
            return []
        worst = int(ratios.argmax())
        found = self.search.without_rows(far)
        if found is None or not found.model_errors[worst] < classical[worst] / _INFLATED:
            return []
        cells = [Suspect(None, int(row)) for row in np.flatnonzero(far)[: _MOST_NAMED + 1]]
        which = self._named(cells) if len(cells) <= _MOST_NAMED else f"the {far.sum():,} values set aside"
        return [
            f"{self._name}'s standard error of {self.table.index[worst]} is {ratios[worst]:.1f} times "
            f"{self.robust_name}'s; without {which}, {found.model_errors[worst] / robust[worst]:.1f} times."
        ]


def _errors(gap: float) -> str:
    if gap < 1.05:
        return "just over one standard error"
    return f"{gap:,.{1 if gap < 100 else 0}f} standard errors"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def _few(names: list[str]) -> str:
    if len(names) > _MOST_NAMED + 1:
        return f"{', '.join(names[:_MOST_NAMED])} and {len(names) - _MOST_NAMED} others"
    return joined(names)


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]
