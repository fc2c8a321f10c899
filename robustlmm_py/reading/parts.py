"""A family's other linear predictors: the columns of the formulas for its dispersion and for its zeros."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..design.columns import orthonormaliser
from ..design.limits import check_variance_parameters
from ..exceptions import IdentifiabilityError
from ..observation import Family, Observation, TwoParts
from ..observation.regressors import Regressors
from .encoder import Encoder
from .recipe import Recipe
from .residuals import scale_origin


def _regressors(encoder: Encoder, what: str, moves_origin: bool) -> Regressors:
    check_variance_parameters(encoder.count_columns() - 1)
    matrix = encoder.matrix()
    origin = np.append(0, scale_origin(matrix[:, 1:]) * moves_origin)
    try:
        to_user = orthonormaliser(matrix - origin, encoder.names)
    except IdentifiabilityError as error:
        raise IdentifiabilityError(f"In {what}: {error}") from None
    to_user[0, 0] = 1
    return Regressors((matrix - origin) @ to_user[:, 1:], to_user, origin, encoder.names)


def with_regressors(observation: Observation, recipe: Recipe) -> Observation:
    """A response with a scale keeps its `scale_formula` in the residual model."""
    if isinstance(observation, TwoParts):
        zeros_by = (
            _regressors(recipe.encoder("zeros"), "the formula of the zeros", False) if "zeros" in recipe.sides else None
        )
        return replace(observation, counts=with_regressors(observation.counts, recipe), zeros_by=zeros_by)  # type: ignore[arg-type]
    if isinstance(observation, Family) and not observation.has_scale and len(recipe.sides["scale"]) > 1:
        return replace(observation, dispersion_by=_regressors(recipe.encoder("scale"), "scale_formula", True))
    return observation
