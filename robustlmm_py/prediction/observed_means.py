"""A model's means beside those of the data. After a transformation, or under a wrong family, they can be far apart."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arrays import Floats, Ints
from ..display.labels import spelled
from ..display.numbers import shown_beside
from ..observation import Censored
from ..reading.values import combine
from ..results.fit import Fit
from ..results.other_answer import brief_notes, second_fit
from .new_rows import fitted_rows, fixed_part
from .scales import Scale

# The two differ by chance, though by less than the observed mean's own standard error. A note needs so many of those.
_ERRORS = 1.5
# It also needs this share of the observed mean.
_MATTERS = 0.1
# With more levels, the mean of all rows is compared.
_MOST_LEVELS = 30
_MOST_QUOTED = 3


def _row_means(fit: Fit) -> Floats:
    """(N,) over the groups and the noise."""
    if "row means" not in fit.derived:
        rows = fitted_rows(fit.problem)
        fit.derived["row means"] = Scale(fit, "mean").on(rows).values(fixed_part(fit, rows), rows.structure)
    found: Floats = fit.derived["row means"]
    return found


def _parts(fit: Fit, columns: Sequence[str]) -> list[tuple[Ints, list[str]]]:
    """Codes and texts of the combinations of these columns, and then of all rows together."""
    whole = (np.zeros(len(fit.problem.y), dtype=int), ["over all rows"])
    frame = fit.problem.frame() if columns else None
    if frame is None or not all(name in frame for name in columns):
        return [whole]
    codes, labels = combine([frame[name].reset_index(drop=True) for name in columns])
    if len(labels) > _MOST_LEVELS:
        return [whole]
    texts = []
    for label in labels:
        pairs = zip(columns, label if len(columns) > 1 else [label], strict=True)
        texts.append("where " + " and ".join(f"{name} is {spelled(value)}" for name, value in pairs))
    return [(codes, texts), whole]


def _mean_and_error(values: Floats, groups: Ints) -> tuple[float, float]:
    """The error allows for any dependence within the groups, if there are several."""
    totals = np.bincount(groups, values - values.mean())[np.unique(groups)]
    totals = totals if len(totals) > 1 else values - values.mean()
    return float(values.mean()), float(np.sqrt(totals @ totals * len(totals) / max(len(totals) - 1, 1)) / len(values))


def observed_notes(scale: Scale, columns: Sequence[str] = ()) -> list[str]:
    """Where the mean of the data, in all or in a level of these columns, is not the model's for the same rows."""
    fit = scale.fit
    if not scale.needs_variances or scale.part != "all" or isinstance(fit.observation, Censored):
        return []
    observed = fit.observation.observed(fit.problem.y)
    expected = _row_means(fit)
    for codes, texts in _parts(fit, columns):
        parts = []
        for code, text in enumerate(texts):
            rows = codes == code
            mean, error = _mean_and_error(observed[rows], fit.problem.groups[rows])
            ours = float(expected[rows].mean())
            if rows.sum() > 1 and abs(ours - mean) > max(_ERRORS * error, _MATTERS * abs(mean)) > 0:
                parts.append(f"{shown_beside(mean, error)} {text} (the model's {shown_beside(ours, error)})")
        if parts:
            return [
                f"The observed mean is {', and '.join(parts[:_MOST_QUOTED])}. Unless bad values or dropout explain "
                "that, do not take the model's for arithmetic means; see check()."
            ]
    return []


def notes_on_predicted_means(scale: Scale) -> list[str]:
    """The observed mean and the plain fit's, where they differ from this fit's over the fitted rows."""
    fit = scale.fit
    if scale.name != "mean":
        return []
    if scale.part != "all":
        return brief_notes(fit)
    notes = observed_notes(scale)
    plain = second_fit(fit)
    if plain is not None:
        ours, theirs = (float(_row_means(one).mean()) for one in (fit, plain))
        step = _MATTERS * (abs(ours) if scale.needs_variances else float(np.sqrt(fit.variances[-1])))
        if abs(theirs - ours) > step:
            there, here = (shown_beside(value, step) for value in (theirs, ours))
            notes.append(f"Over the fitted rows, {plain.method.title}'s mean is {there} (here {here}).")
    return notes + brief_notes(fit)
