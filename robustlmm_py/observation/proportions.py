"""Events among trials: binomial, which includes yes or no, and beta-binomial."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import betainc, digamma, expit, gammaln, polygamma

from .._arrays import Bools, Floats
from .family import Family
from .gamma_functions import log_rising, polygammas
from .links import CUMULATIVE_LINKS, LINKS, Expansion

# The beta-binomial's distribution function is a sum up to so many terms. Beyond, so many nodes give it within 0.002.
_MOST_TERMS = 1000
_NODES = 7
# Beyond this the odds would overflow.
_LARGEST_LOGIT = 700.0
_RATIOS = {"logit": "Odds ratio", "cloglog": "Hazard ratio", "log": "Risk ratio"}


@dataclass(frozen=True)
class Binomial(Family):
    """log p = y log F(linear) + (n - y) log(1 - F(linear)) + log C(n, y)."""

    trials: Floats | float = 1.0  # (N,) n
    event: str = ""  # the label that counts as 1, if the response had labels

    name = "binomial"
    links: ClassVar[tuple[str, ...]] = (*CUMULATIVE_LINKS, "log")
    reads = "events"
    by_row: ClassVar[tuple[str, ...]] = ("log_precisions", "trials")
    is_bounded = True
    wider = "beta-binomial"

    def derivatives(self, y: Floats, linear: Floats) -> Expansion:
        if self.link == "logit":
            return self._canonical(y, linear)
        link = LINKS[self.link]
        pairs = zip(link.below(linear), link.above(linear), strict=True)
        return Expansion(*(y * of_event + (self.trials - y) * of_other for of_event, of_other in pairs))

    def _canonical(self, y: Floats, linear: Floats) -> Expansion:
        """The same under the logit, from a single exponential."""
        odds = np.exp(np.clip(linear, -_LARGEST_LOGIT, _LARGEST_LOGIT))
        whole = 1 + odds
        of_other = 1 / whole
        of_event = odds * of_other
        expected = self.trials * of_event
        second = -expected * of_other
        value = y * linear - self.trials * np.maximum(np.log(whole), linear)
        return Expansion(value, y - expected, second, second * (of_other - of_event))

    def constant(self, y: Floats) -> Floats:
        if not np.ndim(self.trials):
            return np.zeros(len(y))
        return gammaln(self.trials + 1) - gammaln(y + 1) - gammaln(self.trials - y + 1)

    def cdf(self, y: Floats, linear: Floats) -> Floats:
        left = self.trials - y
        return np.where(left > 0, betainc(np.maximum(left, 1), y + 1, 1 - self.typical(linear)), 1.0)

    def draw(self, linear: Floats, rng: np.random.Generator) -> Floats:
        return rng.binomial(np.asarray(self.trials, dtype=int), self.typical(linear)).astype(float)

    def typical(self, linear: Floats) -> Floats:
        return LINKS[self.link].cdf(linear)

    def observed(self, y: Floats) -> Floats:
        return y / self.trials

    def rough_linear(self, y: Floats, rng: np.random.Generator) -> Floats:
        return LINKS[self.link].quantile((y + rng.uniform(0.1, 0.9, len(y))) / (self.trials + 1))

    def log_stray_density(self, y: Floats, centre: Floats, spread: float) -> Floats:
        """Every number of events is equally likely."""
        return np.zeros(len(y)) - np.log(self.trials + 1)

    def noise_variance(self, linear: Floats) -> Floats:
        """That of one trial's latent value."""
        return LINKS[self.link].latent_variance(linear)

    def widened(self, y: Floats) -> Family:
        return BetaBinomial(link=self.link, trials=self.trials) if self.wider and np.any(self.can_stray) else self

    @property
    def can_stray(self) -> Bools | bool:
        return self.trials > 1

    @property
    def ratios(self) -> tuple[str, float] | None:
        return (name, 1.0) if (name := _RATIOS.get(self.link)) else None

    @property
    def reading(self) -> str:
        return f"The event is {self.event}." if self.event else ""

    @property
    def title(self) -> str:
        return super().title + (f", event {self.event}" if self.event else "")


@dataclass(frozen=True)
class BetaBinomial(Binomial):
    """Each row's probability is beta with the mean mu = F(linear), and a + b = h exp(shape)."""

    name = "beta-binomial"
    first_shape = (2.0,)
    has_spreads = True
    wider = ""

    @property
    def _size(self) -> Floats:
        return np.exp(self.log_dispersion + self.log_precisions)

    def _sizes(self, linear: Floats) -> tuple[Floats, Floats]:
        return LINKS[self.link].parts(self._size, linear)

    def derivatives(self, y: Floats, linear: Floats) -> Expansion:
        """Of log B(a + y, b + n - y) - log B(a, b)."""
        a, b = self._sizes(linear)
        found = polygammas(a + y, a, b + (self.trials - y), b)
        (first_a, first_b), (second_a, second_b), (third_a, third_b) = found[:, ::2] - found[:, 1::2]
        in_a = Expansion(self._value(y, a, b), first_a - first_b, second_a + second_b, third_a - third_b)
        return LINKS[self.link].chained(in_a, self._size, linear)

    def _value(self, y: Floats, a: Floats, b: Floats) -> Floats:
        others = self.trials - y
        return log_rising(a, y) + log_rising(b, others) + y * np.log(a / self._size) + others * np.log(b / self._size)

    def log_density(self, y: Floats, linear: Floats) -> Floats:
        return self._value(y, *self._sizes(linear)) + self.constant(y)

    def constant(self, y: Floats) -> Floats:
        return super().constant(y) - log_rising(self._size, self.trials + 0 * y)

    def cdf(self, y: Floats, linear: Floats) -> Floats:
        """From the nearer end: P(Y <= y) is also 1 - P(n - Y <= n - y - 1)."""
        y, trials, a, b = np.broadcast_arrays(y, self.trials, *self._sizes(linear))
        is_high = 2 * y >= trials
        last = np.where(is_high, trials - y - 1, y)
        sizes = (np.where(is_high, b, a), np.where(is_high, a, b))
        tail = np.zeros(y.shape)
        for rows, method in (((last >= 0) & (last < _MOST_TERMS), _summed_tail), (last >= _MOST_TERMS, _smooth_tail)):
            if rows.any():
                tail[rows] = method(last[rows], trials[rows], sizes[0][rows], sizes[1][rows])
        return np.where(is_high, 1 - tail, tail).clip(0, 1)

    def draw(self, linear: Floats, rng: np.random.Generator) -> Floats:
        return rng.binomial(np.asarray(self.trials, dtype=int), rng.beta(*self._sizes(linear))).astype(float)

    def dispersion_share(self, y: Floats, linear: Floats) -> Floats:
        size = self._size
        return np.zeros(len(y)) + (self.trials - 1) * size / ((size + self.trials) * (size + 1))


def _summed_tail(last: Floats, trials: Floats, a: Floats, b: Floats) -> Floats:
    """p(0) + ... + p(last), where p(j + 1) / p(j) = (n - j) (a + j) / ((j + 1) (b + n - j - 1)).

    The rows are sorted by their number of terms, so that each step works on those that have not ended.
    """
    order = np.argsort(-last.astype(np.int16), kind="stable")
    last, trials, a, b = (values[order] for values in (last, trials, a, b))
    log_term = log_rising(b, trials) - log_rising(a + b, trials) - trials * np.log1p(a / b)
    total = np.exp(log_term)
    for count, stop in enumerate(np.searchsorted(-last, -np.arange(last[0]))):
        left = trials[:stop] - count
        log_term[:stop] += np.log(left * (a[:stop] + count) / ((count + 1) * (b[:stop] + (left - 1))))
        total[:stop] += np.exp(log_term[:stop])
    out = np.empty(len(total))
    out[order] = total
    return out


def _smooth_tail(last: Floats, trials: Floats, a: Floats, b: Floats) -> Floats:
    """P(p < q) for p ~ Beta(a, b) and q ~ Beta(last + 1, n - last). The narrower one's logit is taken as Gaussian."""
    of_count = (last + 1, trials - last)
    is_narrower = 1 / a + 1 / b < 1 / of_count[0] + 1 / of_count[1]
    narrow = np.where(is_narrower, (a, b), of_count)
    wide = np.where(is_narrower, of_count, (a, b))
    nodes, weights = hermegauss(_NODES)
    logits = digamma(narrow[0]) - digamma(narrow[1]) + np.outer(nodes, np.sqrt(polygamma(1, narrow).sum(axis=0)))
    below = weights @ betainc(wide[0], wide[1], expit(logits)) / weights.sum()
    return np.where(is_narrower, 1 - below, below)
