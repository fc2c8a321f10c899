"""High-breakdown linear regression that ignores the groups: an S-estimate, polished by an MM step."""

from __future__ import annotations

import numpy as np

from .._arrays import MAD_TO_SD, Floats, Ints, dots, transposed

_SUBSETS = 150
_S_CUTOFF = 1.5476  # the bisquare's constant for breakdown 1/2
_MM_CUTOFF = 3.4437  # and for 85% efficiency


def least_squares(x: Floats, y: Floats) -> Floats:
    lengths = np.sqrt(np.einsum("nk,nk->k", x, x))
    return np.linalg.lstsq(x / lengths, y, rcond=None)[0] / lengths


def robust_regression(x: Floats, y: Floats, seed: int) -> Floats:
    rng = np.random.default_rng(seed)
    rows = _sample(x, rng)
    x, y = np.asfortranarray(x[rows]), y[rows]
    middle = np.median(y)
    # Pure subsets are rare when there are many columns, so two candidates do not depend on luck.
    flat = _reweighted(x, np.full((1, len(y)), middle), _tamed(x)[None])
    fits = np.vstack([flat, _least_absolute(x, y, flat), _exact_fits(x, y, rng)])
    few = rng.permutation(len(y))[: max(400, 10 * x.shape[1])]
    best = np.argsort(_middle(y[few] - fits[2:] @ x[few].T), kind="stable")[: 8 if x.shape[1] < 100 else 2]
    fits, scales = _descend(x, y, fits[[0, 1, *(best + 2)]], steps=3)
    fits, scales = _descend(x, y, fits[np.argsort(scales, kind="stable")[:2]], steps=12)
    beta, scale = fits[None, scales.argmin()], scales.min()
    for _ in range(8):
        residuals = y - beta @ x.T
        beta = beta + _reweighted(x, residuals, _rest(residuals, _MM_CUTOFF * scale) ** 2)
    return beta[0]


def _sample(x: Floats, rng: np.random.Generator) -> Ints:
    """A few thousand rows, and enough high-leverage ones besides that rare factor levels are present."""
    length, width = x.shape
    wanted = max(2000, 100 * width)
    if length <= wanted:
        return np.arange(length)
    extra = np.minimum(20 * dots(x, x) / length, 1)
    extra *= min(1, 30 * width / extra.sum())
    return np.flatnonzero(rng.random(length) < np.maximum(extra, wanted / length))


def _tamed(x: Floats) -> Floats:
    """Weights under which no row has great leverage."""
    return 1 / np.maximum(dots(x, x) / x.shape[1], 1)


def _middle(residuals: Floats) -> Floats:
    half = residuals.shape[1] // 2
    return np.partition(np.abs(residuals), half, axis=1)[:, half] + 1e-150


def _rest(residuals: Floats, cutoff: Floats) -> Floats:
    """1 - (r / cutoff)^2, and zero beyond the cutoff."""
    ratio = np.minimum(np.abs(residuals), cutoff) / cutoff
    return 1 - ratio * ratio


def _reweighted(x: Floats, residuals: Floats, weights: Floats) -> Floats:
    """A weighted least-squares step for each candidate. A direction with no weight stays where it is."""
    weighted = x.T * weights[:, None, :]
    gram, diagonal = weighted @ x, np.arange(x.shape[1])
    gram[:, diagonal, diagonal] *= 1 + 1e-12
    gram[:, diagonal, diagonal] += 1e-13 * weights.max(axis=1, keepdims=True) + 1e-300
    return np.linalg.solve(gram, weighted @ residuals[..., None])[..., 0]


def _least_absolute(x: Floats, y: Floats, beta: Floats) -> Floats:
    tamed = np.sqrt(_tamed(x))
    for _ in range(8):
        residuals = y - beta @ x.T
        floor = _middle(residuals)[0] / 5
        beta = beta + _reweighted(x, residuals, tamed * floor / np.maximum(np.abs(residuals), floor))
    return beta


def _exact_fits(x: Floats, y: Floats, rng: np.random.Generator) -> Floats:
    """Fits through random sets of independent rows, built a row at a time so that none is singular."""
    length, width = x.shape
    count = min(_SUBSETS, max(4, 40_000_000 // width**3))
    lengths = np.sqrt(dots(x, x)) + 1e-150
    x, y = x / lengths[:, None], y / lengths
    # The rows of `free` span the changes of beta that keep the rows chosen so far fitted.
    free = np.tile(np.linalg.qr(rng.standard_normal((width, width)))[0], (count, 1, 1))
    beta = np.zeros((count, width))
    for _ in range(width):
        direction = free[:, 0] / np.sqrt(dots(free[:, 0], free[:, 0]))[:, None]
        rows = rng.integers(length, size=count)
        failed = np.flatnonzero(np.abs(dots(x[rows], direction)) < 1e-6)
        if failed.size:
            reach = np.abs(direction[failed] @ x.T)
            usable = reach >= np.minimum(1e-6, reach.max(axis=1, keepdims=True))
            rows[failed] = (usable * rng.random(usable.shape, dtype=np.float32)).argmax(axis=1)
        chosen = x[rows]
        pivot = dots(chosen, direction)
        direction /= np.where(np.abs(pivot) < 1e-14, np.inf, pivot)[:, None]
        beta += direction * (y[rows] - dots(chosen, beta))[:, None]
        free = free[:, 1:] - (free[:, 1:] @ chosen[..., None]) * transposed(direction[..., None])
    return beta


def _descend(x: Floats, y: Floats, fits: Floats, steps: int) -> tuple[Floats, Floats]:
    """Improve each fit and its M-scale by turns."""
    residuals = y - fits @ x.T
    scales = _middle(residuals) * MAD_TO_SD
    for step in range(steps + 3):
        rest = _rest(residuals, _S_CUTOFF * scales[:, None])
        weights = rest * rest
        scales = scales * np.sqrt(2 - 2 * dots(weights, rest) / len(y)) + 1e-150
        if step < steps:
            fits = fits + _reweighted(x, residuals, weights)
            residuals = y - fits @ x.T
    return fits, scales
