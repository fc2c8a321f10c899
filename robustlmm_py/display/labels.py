"""Users' labels as literal text for tables, sentences and figures."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from os.path import commonprefix

from .._typing import Label
from .escaping import on_one_line

_LONGEST = 30


def spelled(label: Label) -> str:
    """Numbers keep their digits."""
    if isinstance(label, tuple):
        return " / ".join(map(spelled, label))
    return f"{label:.15g}" if isinstance(label, float) else str(label)


def joined(words: Sequence[str]) -> str:
    """'a, b and c'."""
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} and {words[-1]}"


def figure_text(label: Label) -> str:
    return figure_texts([label])[0]


def figure_texts(labels: Iterable[Label]) -> list[str]:
    """Shortened where they stay distinct, and escaped, since matplotlib reads dollar signs as mathematics."""
    texts = [on_one_line(spelled(label)) for label in labels]
    shared = len(commonprefix(texts))
    if len(texts) > 1 and max(map(len, texts)) > _LONGEST and shared > 8:
        texts = ["…" + text[shared - 6 :] for text in texts]
    short = [text if len(text) <= _LONGEST else f"{text[:17]}…{text[-12:]}" for text in texts]
    if len(set(short)) == len(set(texts)):
        texts = short
    return [text.replace("$", r"\$") for text in texts]
