"""The formula's s() terms as penalised curves."""

from __future__ import annotations

import numpy as np

from .._typing import Unchecked
from ..design.penalty import Smooth
from ..display.labels import spelled
from ..exceptions import FormulaError
from .formulas import Factors, names_in, syntax_tree
from .recipe import Recipe
from .spline import Spline


def has_smooths(sides: dict[str, tuple[Factors, ...]], namespace: Unchecked) -> bool:
    is_callers = "s" in namespace and callable(namespace["s"])
    return not is_callers and any("s" in names_in(code)[1] for term in sides["fixed"] for code in term)


def smooth_codes(recipe: Recipe) -> list[str]:
    """An `s` of the caller's own is an ordinary function."""
    if "s" in recipe.variables:
        return []
    found = []
    for side, terms in recipe.sides.items():
        for term in terms:
            for code in term:
                if "s" not in names_in(code)[1]:
                    continue
                call = syntax_tree(code).body
                if side != "fixed" or len(term) > 1 or getattr(getattr(call, "func", None), "id", "") != "s":
                    raise FormulaError(
                        f"In {':'.join(term)!r}, s() must be a term by itself in the fixed part. For a curve in each "
                        "level of f, write f + s(x, by=f)."
                    )
                found.append(code)
    return found


def smooths_of(recipe: Recipe, spans: dict[str, tuple[int, int]], width: int) -> tuple[tuple[Smooth, ...], list[str]]:
    """With remarks on how they were read. `spans` are the terms' columns among all `width`."""
    smooths = []
    remarks = []
    for code in smooth_codes(recipe):
        spline = next(found for found in recipe.factor(code).learned if isinstance(found, Spline))
        names = [code] if spline.labels is None else [f"{code}: {spelled(label)}" for label in spline.labels]
        first = spans[code][0]
        for name, curve, places in zip(names, spline.curves, spline.places.T, strict=True):
            last = first + curve.root.shape[1]
            smooths.append(
                Smooth(name, code, (first, last), np.pad(curve.root, ((0, 0), (first, width - last))), places)
            )
            first = last
        in_factors = {name for factor in recipe.encoder("fixed").factors for name in recipe.columns_in(factor)}
        if spline.labels is not None and not in_factors & set(recipe.columns_in(code)):
            remarks.append(f"The curves of {code} share one mean. To let the levels differ, add the factor as a term.")
    return tuple(smooths), remarks
