"""A rho class of the user's own, which a saved file names. It is imported only to refit."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from .._arrays import Floats
from ..estimators import ESTIMATORS
from ..estimators.base import Options
from ..estimators.rho import Rho
from ..exceptions import NotAvailableError
from ..reading.references import imported

_MISSING = "This result was saved with a rho class that cannot be imported here."


@dataclass(frozen=True)
class SavedRho(Rho):
    reference: str = ""
    fields: dict[str, Any] = field(default_factory=dict)

    def restored(self) -> Rho:
        kind = imported(self.reference)
        if not isinstance(kind, type) or not issubclass(kind, Rho):
            raise NotAvailableError(_MISSING)
        return kind(**self.fields)

    def curve(self, v: Floats) -> tuple[Floats, Floats]:
        return self.restored().curve(v)

    def bend(self, v: Floats) -> tuple[Floats, Floats]:
        return self.restored().bend(v)


def rho_name(rho: Rho) -> str:
    name = rho.reference.rpartition(":")[2] if isinstance(rho, SavedRho) else type(rho).__name__
    return name.lower()


def for_refitting(options: Options) -> Options:
    """The options with the user's own classes in place."""
    if ESTIMATORS[options.estimator].n_rhos and options.first is None:
        raise NotAvailableError(_MISSING)
    first, second = (rho.restored() if isinstance(rho, SavedRho) else rho for rho in (options.first, options.second))
    return replace(options, first=first, second=second)
