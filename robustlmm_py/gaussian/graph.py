"""All effects of a design with linked terms as the nodes of one graph, and the order in which they are eliminated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Ints
from ..design.elimination import Elimination
from ..design.linked import Linked, Links, Precision
from ..design.structure import Structure


@dataclass(frozen=True)
class LinkedLayout:
    term: int
    variance: int  # its place in gamma
    parameter: int | None  # that of its kernel's
    span: slice  # of its nodes among all
    nodes: Ints  # (N,) counted within the span
    column: Floats  # (N,) z
    links: Links

    def precision(self, gamma: Floats) -> Precision:
        return self.links.at(0.0 if self.parameter is None else float(gamma[self.parameter]))


class Graph:
    """`ordinary` holds the codes and the width of each exchangeable factor. Their nodes come first."""

    def __init__(self, structure: Structure, group: Ints, ordinary: list[tuple[Ints, int]]) -> None:
        self.structure = structure
        slots = []
        count = 0
        for codes, width in ordinary:
            slots.append(count + codes[:, None] * width + np.arange(width))
            count += (int(codes.max()) + 1) * width
        own = np.arange(count)
        self.linked = []
        parameter = structure.n_ratios
        for index, term in enumerate(structure.terms):
            if isinstance(term, Linked):
                nodes, links = term.graph(group)
                span = slice(count, count + links.count)
                of_kernel = parameter if term.has_parameter else None
                variance = structure.spans[index].start
                self.linked.append(LinkedLayout(index, variance, of_kernel, span, nodes, term.columns[:, 0], links))
                slots.append(count + nodes[:, None])
                parameter += term.has_parameter
                count = span.stop
        self.count = count
        self.slots = np.hstack(slots)  # (N, S) the nodes that each row touches
        rows, columns = np.broadcast_arrays(self.slots[:, :, None], self.slots[:, None, :])
        priors = [
            (own, own),
            *((one.links.rows + one.span.start, one.links.columns + one.span.start) for one in self.linked),
        ]
        self.elimination = Elimination(count, *np.hstack([(rows.ravel(), columns.ravel()), *priors]))
        self.row_places = self.elimination.places(rows, columns)  # (N, S, S)
        self.own_places, *self.link_places = (self.elimination.places(*entries) for entries in priors)
