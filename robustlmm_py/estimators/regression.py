"""High-breakdown linear regression that ignores the groups: an S-estimate, polished by an MM step.

Rows may have weights. Arrays of fits hold one candidate in each row. Many responses add a leading axis to
those, to y and to the weights.
"""

from __future__ import annotations

import numpy as np

from .._arrays import MAD_TO_SD, Floats, Ints, as_column, dots, transposed, weighted_median

# Random exact fits. With 5 columns and half the rows bad, one of so many is clean in 99% of data sets.
_SUBSETS = 150
_S_CUTOFF = 1.5476  # the bisquare's constant for breakdown 1/2
_MM_CUTOFF = 3.4437  # and for 85% efficiency
# For further starts, MM steps of 95% and 99% efficiency. They keep the S-scale, and with it the breakdown point.
_WIDER_CUTOFFS = (4.685, 7.04)


def least_squares(x: Floats, y: Floats) -> Floats:
    """By the normal equations if they are well conditioned, as they are unless a predictor has a wild value."""
    gram = x.T @ x
    lengths = np.sqrt(np.diag(gram))
    gram = gram / lengths / lengths[:, None]
    if np.linalg.eigvalsh(gram)[0] < 1e-3:
        return np.linalg.lstsq(x / lengths, y, rcond=None)[0] / lengths
    beta = np.linalg.solve(gram, y @ x / lengths) / lengths
    return beta + np.linalg.solve(gram, (y - x @ beta) @ x / lengths) / lengths


def robust_regressions(x: Floats, y: Floats, weights: Floats | None, seed: int, several: bool) -> Floats:
    """The MM-estimate; with `several`, followed by other high-breakdown fits that may lie in other basins."""
    rng = np.random.default_rng(seed)
    rows, weights = _sample(x, weights, rng)
    problem = _Regression(np.asfortranarray(x[rows]), y[..., rows], weights)
    # Pure subsets are rare when there are many columns, so two candidates do not depend on luck.
    flat = problem.step(problem.middle() + np.zeros(len(rows)), problem.tamed[None])
    fits = np.concatenate([flat, problem.least_absolute(flat), problem.best_exact_fits(rng)], axis=-2)
    fits, scales = problem.descend(fits, steps=3)
    best, best_scales = problem.descend(_least(fits, scales, 2), steps=12)
    scale = as_column(best_scales.min(axis=-1, keepdims=True))
    first = problem.polish(_least(best, best_scales, 1), _MM_CUTOFF * scale)
    if not several:
        return first
    unlucky = problem.least_absolute(flat)
    wider = [problem.polish(unlucky, cutoff * scale) for cutoff in (_MM_CUTOFF, *_WIDER_CUTOFFS)]
    return np.vstack([first, *wider[::-1], unlucky, problem.polish(_least(fits, scales, 4), _MM_CUTOFF * scale)])


def _least(fits: Floats, values: Floats, count: int) -> Floats:
    """So many fits, in the order of their values."""
    return np.take_along_axis(fits, values.argsort(axis=-1, kind="stable")[..., :count, None], axis=-2)


def _sample(x: Floats, weights: Floats | None, rng: np.random.Generator) -> tuple[Ints, Floats | None]:
    """A few thousand rows, drawn in proportion to their weights, with their weights in the sample.

    Enough high-leverage rows are added that rare factor levels are present.
    """
    length, width = x.shape
    wanted = max(2000, 100 * width)
    if length <= wanted:
        return np.arange(length), weights
    relative = np.ones(1) if weights is None else weights / weights.mean()
    extra = np.minimum(20 * dots(x, x) / length, 1)
    extra *= min(1, 30 * width / extra.sum())
    chance = np.minimum(relative * wanted / length, 1)
    rows = np.flatnonzero(rng.random(length) < np.maximum(extra, chance))
    return rows, None if weights is None else (relative / chance)[rows]


def _bisquare_root(residuals: Floats, cutoff: Floats | float) -> Floats:
    """1 - (r / cutoff)^2, and zero beyond the cutoff. Its square is the weight, and 1 less its cube the loss."""
    ratio = np.minimum(np.abs(residuals), cutoff) / cutoff
    return 1 - ratio * ratio


class _Regression:
    def __init__(self, x: Floats, y: Floats, weights: Floats | None) -> None:
        self.x = x
        self.y = y[..., None, :]
        self.weights = None if weights is None else weights[..., None, :]
        masses = np.ones(self.y.shape) if self.weights is None else self.weights
        self._shares = masses / masses.sum(axis=-1, keepdims=True)
        # Weights under which no row has great leverage.
        self.tamed = 1 / np.maximum(dots(x, x) / x.shape[1], 1)

    def middle(self) -> Floats:
        """The median response."""
        return as_column(weighted_median(self.y, self.weights) - weighted_median(-self.y, self.weights)) / 2

    def _residuals(self, fits: Floats) -> Floats:
        return self.y - fits @ self.x.T

    def _median_size(self, residuals: Floats) -> Floats:
        return as_column(weighted_median(np.abs(residuals), self.weights)) + 1e-150

    def step(self, residuals: Floats, weights: Floats) -> Floats:
        """A weighted least-squares step for each candidate. A direction with no weight stays where it is."""
        weights = weights if self.weights is None else weights * self.weights
        weighted = self.x.T * weights[..., None, :]
        gram = weighted @ self.x
        diagonal = np.einsum("...kk->...k", gram)
        diagonal *= 1 + 1e-12
        diagonal += 1e-13 * weights.max(axis=-1, keepdims=True) + 1e-300
        return np.linalg.solve(gram, weighted @ residuals[..., None])[..., 0]

    def least_absolute(self, fits: Floats) -> Floats:
        """Steps towards the least absolute residuals, with leverage tamed."""
        for _ in range(8):
            residuals = self._residuals(fits)
            floor = self._median_size(residuals) / 5
            fits = fits + self.step(residuals, np.sqrt(self.tamed) * floor / np.maximum(np.abs(residuals), floor))
        return fits

    def polish(self, fits: Floats, cutoff: Floats) -> Floats:
        """Steps towards the bisquare M-estimate with this cut-off."""
        for _ in range(8):
            residuals = self._residuals(fits)
            fits = fits + self.step(residuals, _bisquare_root(residuals, cutoff) ** 2)
        return fits

    def descend(self, fits: Floats, steps: int) -> tuple[Floats, Floats]:
        """Improve each fit and its M-scale by turns."""
        residuals = self._residuals(fits)
        scales = self._median_size(residuals) * MAD_TO_SD
        for step in range(steps + 3):
            root = _bisquare_root(residuals, _S_CUTOFF * scales)
            weights = root * root
            scales = scales * np.sqrt(np.maximum(2 - 2 * (weights * root) @ transposed(self._shares), 0)) + 1e-150
            if step < steps:
                fits = fits + self.step(residuals, weights)
                residuals = self._residuals(fits)
        return fits, scales[..., 0]

    def best_exact_fits(self, rng: np.random.Generator) -> Floats:
        """The few of `_exact_fits` with the least median residual on a sample of the rows."""
        fits = self._exact_fits(rng)
        width = self.x.shape[1]
        few = rng.permutation(len(self.x))[: max(400, 10 * width)]
        sizes = np.abs(self.y[..., few] - fits @ self.x[few].T)
        medians = weighted_median(sizes, None if self.weights is None else self.weights[..., few])
        return _least(fits, medians, 8 if width < 100 else 2)

    def _exact_fits(self, rng: np.random.Generator) -> Floats:
        """Fits through random sets of independent rows, built a row at a time so that none is singular."""
        length, width = self.x.shape
        count = min(_SUBSETS, max(4, 40_000_000 // width**3))
        lengths = np.sqrt(dots(self.x, self.x)) + 1e-150
        x = self.x / lengths[:, None]
        y = self.y[..., 0, :] / lengths
        chances = self._shares.reshape(-1, length).mean(axis=0)
        # The rows of `free` span the changes of beta that keep the rows chosen so far fitted.
        free = np.tile(np.linalg.qr(rng.standard_normal((width, width)))[0], (count, 1, 1))
        beta = np.zeros((*y.shape[:-1], count, width))
        for _ in range(width):
            direction = free[:, 0] / np.sqrt(dots(free[:, 0], free[:, 0]))[:, None]
            rows = rng.integers(length, size=count) if self.weights is None else rng.choice(length, count, p=chances)
            failed = np.flatnonzero(np.abs(dots(x[rows], direction)) < 1e-6)
            if failed.size:
                reach = np.abs(direction[failed] @ x.T)
                usable = reach >= np.minimum(1e-6, reach.max(axis=1, keepdims=True))
                rows[failed] = (usable * rng.random(usable.shape, dtype=np.float32)).argmax(axis=1)
            chosen = x[rows]
            slope = dots(chosen, direction)
            direction /= np.where(np.abs(slope) < 1e-14, np.inf, slope)[:, None]
            beta += direction * as_column(y[..., rows] - dots(chosen, beta))
            free = free[:, 1:] - (free[:, 1:] @ chosen[..., None]) * transposed(direction[..., None])
        return beta
