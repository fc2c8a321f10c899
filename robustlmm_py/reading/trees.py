"""A phylogeny in Newick's notation, as Brownian motion along its branches."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from ..design.limits import MAX_RELATIVES
from ..design.linked import Relations
from ..exceptions import DataError, SizeLimitError, listing
from .pedigrees import of_descent

# A comment, a quoted label, a sign, or a plain label or number; and else any one character.
_TOKEN = re.compile(r"\[[^\]]*\]|'(?:[^']|'')*'|[(),:;]|[^(),:;\[\]'\s][^(),:;\[\]]*|\S")
# A branch of length zero is taken as this share of the tree's height.
_SHORTEST = 1e-8


@dataclass
class _Node:
    parent: int
    label: str = ""
    length: float | None = None
    is_tip: bool = True


def _parsed(text: str) -> list[_Node]:
    """The root first, and every node after its parent."""
    nodes = [_Node(-1)]
    current = 0
    last = "("
    for match in _TOKEN.finditer(text):
        token = match[0].strip()
        if token.startswith("[") and len(token) > 1:
            continue
        node = nodes[current]
        is_word = token not in "(),:;[]'"
        if last == ":" and is_word and node.length is None:
            node.length = _length(token, node)
        elif last in "(," and token == "(":
            node.is_tip = False
            nodes.append(_Node(current))
            current = len(nodes) - 1
        elif last not in ":;" and token in ",)" and current:
            nodes += [_Node(node.parent)] * (token == ",")
            current = len(nodes) - 1 if token == "," else node.parent
        elif last in "(,)" and is_word:
            node.label = token[1:-1].replace("''", "'") if token.startswith("'") else token
        elif last in ":;" or not (token == ":" or (token == ";" and not current)):
            near = text[max(match.start() - 20, 0) : match.end() + 10]
            raise DataError(f"The tree is malformed at character {match.start() + 1}: {token[:20]!r} in {near!r}.")
        last = "word" if is_word else token
    if current or last == ":":
        raise DataError("The tree is malformed: it ends before its brackets are closed.")
    return nodes


def _length(token: str, node: _Node) -> float:
    try:
        length = float(token)
    except ValueError:
        length = np.nan
    if not 0 <= length < np.inf:
        raise DataError(
            f"The tree is malformed: the branch to {node.label or 'an inner node'!r} has the length {token!r}."
        )
    return length


def from_tree(text: str) -> Relations:
    """Two tips covary by the length of the path that they share from the root, over the tips' mean height."""
    nodes = _parsed(text)[1:]
    tips = [place for place, node in enumerate(nodes) if node.is_tip]
    labels = pd.Index([nodes[place].label for place in tips], dtype=object)
    if len(tips) > MAX_RELATIVES:
        raise SizeLimitError(f"The tree has {len(tips):,} tips; the limit is {MAX_RELATIVES:,}.")
    if len(tips) < 2 or "" in labels:
        raise DataError("The tree is malformed: it needs two tips or more, and a label on each.")
    if labels.has_duplicates:
        raise DataError(f"The tree has more than one tip named {listing(labels[labels.duplicated()])}.")
    if bare := [node.label or "an inner node" for node in nodes if node.length is None]:
        raise DataError(f"The tree gives no length to the branch of {listing(bare, 3)}. Give every branch one.")
    lengths = np.array([node.length for node in nodes])
    parents = np.array([node.parent - 1 for node in nodes])
    heights = np.zeros(len(nodes) + 1)
    for place, parent in enumerate(parents):
        heights[place] = heights[parent] + lengths[place]
    height = heights[tips].mean()
    if not height:
        raise DataError("Every branch of the tree has the length zero.")
    order = np.argsort([not node.is_tip for node in nodes], kind="stable")
    children = np.flatnonzero(parents >= 0)
    inherited = sparse.csr_matrix((np.ones(len(children)), (children, parents[children])), (len(nodes),) * 2)
    own = np.maximum(lengths / height, _SHORTEST)
    return of_descent(
        "tree", labels, inherited[order][:, order], own[order], np.maximum(heights[tips] / height, _SHORTEST)
    )
