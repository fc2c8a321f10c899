"""A model's formulas, taken apart into the terms of each side: response, fixed, offset, scale and random."""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass

from .._typing import Unchecked
from ..design.limits import check_variance_parameters
from ..exceptions import FormulaError, OptionError
from .formulas import (
    Factors,
    is_offset,
    parse_terms,
    quoted,
    response_code,
    sides_of,
)
from .lme4 import Bar, split_bars
from .residuals import correlation_columns
from .rows import Arguments, correlation_class


@dataclass(frozen=True)
class Formulas:
    """As the user wrote them."""

    formula: Unchecked
    re_formula: Unchecked
    vc_formula: Unchecked
    scale_formula: Unchecked


def parse_sides(
    formulas: Formulas, given: Arguments, own_names: Container[str]
) -> tuple[str, dict[str, tuple[Factors, ...]], list[Bar]]:
    """The text of the response and fixed part, the terms of every side, and lme4's terms."""
    left, right = sides_of(formulas.formula, "The formula")
    right, bars = split_bars(right, own_names)
    terms = parse_terms(right, "The formula")
    if not left:
        raise FormulaError(f"The formula {formulas.formula!r} needs one response to the left of ~.")
    sides = {"response": ((response_code(left),),), "fixed": tuple(term for term in terms if not is_offset(term))}
    sides["offset"] = tuple(term for term in terms if is_offset(term))
    if not sides["fixed"]:
        raise FormulaError("The formula has no fixed effect. Keep at least the intercept: 'y ~ 1'.")
    if not isinstance(formulas.vc_formula, Mapping | None):
        raise OptionError("vc_formula must be a dict such as {'class': '0 + C(classroom)'}.")
    check_variance_parameters(len(formulas.vc_formula or ()))
    sides |= {f"bar {number}": bar.effects for number, bar in enumerate(bars)}
    if formulas.re_formula is not None:
        sides["block"] = _one_sided(formulas.re_formula, "re_formula")
    elif (
        not (bars or formulas.vc_formula)
        and given.varcov is None
        and given.correlation is None
        and given.groups is not None
    ):
        sides["block"] = ((),)
    for name, text in (formulas.vc_formula or {}).items():
        sides[f"vc:{name}"] = _one_sided(text, "vc_formula")
    scale = () if formulas.scale_formula is None else _one_sided(formulas.scale_formula, "scale_formula")
    # The residual variance is the intercept of the scale, whether or not the formula has one.
    sides["scale"] = _with_variances_by_level(((), *filter(None, scale)), given)
    for side, side_terms in sides.items():
        misplaced = [term for term in side_terms if side not in ("offset", "response") and is_offset(term)]
        if misplaced:
            raise FormulaError(f"{misplaced[0][0]!r} belongs in the fixed part of the formula.")
    return f"{formulas.formula.partition(left)[0]}{left} ~{right}".strip() if bars else formulas.formula, sides, bars


def _with_variances_by_level(terms: tuple[Factors, ...], given: Arguments) -> tuple[Factors, ...]:
    """Each term of the scale also by the levels of correlation_by, unless the correlation holds the variances."""
    kind = correlation_class(given)
    if kind is None or kind.is_linear or given.correlation_by is None:
        return terms
    name = quoted(correlation_columns(given)[-1])
    code = name if any(name in term for term in terms) else f"C({name})"
    found = {frozenset(term): term for term in terms}
    for term in terms:
        found.setdefault(frozenset((*term, code)), (*term, code))
    return tuple(found.values())


def _one_sided(text: Unchecked, what: str) -> tuple[Factors, ...]:
    left, right = sides_of(text, what)
    if "|" in right and split_bars(f"({right})")[1]:
        raise FormulaError(f"{what} {text!r} takes no grouping after a bar. Write only its terms, such as '~t'.")
    terms = parse_terms(right, what)
    if left or (what == "vc_formula" and not terms):
        raise FormulaError(f"The formula {text!r} of {what} must have terms, and nothing to the left of ~.")
    return terms


def zero_sides(text: str) -> tuple[dict[str, tuple[Factors, ...]], list[Bar]]:
    """The sides of a formula for the zeros, and its random terms."""
    left, right = sides_of(text, "The formula of the zeros")
    right, bars = split_bars(right)
    terms = parse_terms(right, "The formula of the zeros")
    if left or () not in terms or any(map(is_offset, terms)) or any(bar.latent for bar in bars):
        raise FormulaError(
            f"The formula {text!r} of the zeros needs its intercept, and takes no response, offset or latent term."
        )
    return {"zeros": terms} | {f"zero bar {number}": bar.effects for number, bar in enumerate(bars)}, bars
