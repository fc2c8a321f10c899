"""Users' labels as literal text for figures."""

from __future__ import annotations

from collections.abc import Iterable
from os.path import commonprefix
from typing import Any

_LONGEST = 30


def spelled(label: Any) -> str:
    """Numbers keep their digits."""
    if isinstance(label, tuple):
        return " / ".join(map(spelled, label))
    return f"{label:.15g}" if isinstance(label, float) else str(label)


def figure_text(label: Any) -> str:
    return figure_texts([label])[0]


def figure_texts(labels: Iterable[Any]) -> list[str]:
    """Shortened where they stay distinct, and escaped, since matplotlib reads dollar signs as mathematics."""
    texts = [spelled(label) for label in labels]
    if len(texts) > 1 and max(map(len, texts)) > _LONGEST and (shared := len(commonprefix(texts))) > 8:
        texts = ["…" + text[shared - 6 :] for text in texts]
    short = [text if len(text) <= _LONGEST else f"{text[:17]}…{text[-12:]}" for text in texts]
    return [text.replace("$", r"\$") for text in (short if len(set(short)) == len(set(texts)) else texts)]
