"""Degrees of freedom for any contrast of the user's coefficients. Each kind of standard error has its own rule."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .._arrays import Floats, content_ranks, dots, eigen, semidefinite_root, slices, transposed
from ..estimators.likelihood.deviance import parameter_covariance
from ..gaussian import Sigma

# Numbers in the largest array of one step, when many contrasts are worked on.
_AT_ONCE = 500_000

# Kenward and Roger's moments are not used up to the first of these df, and alone from the second.
_FEWEST_FOR_MOMENTS = 4
_ENOUGH_FOR_MOMENTS = 6

S = TypeVar("S", bound="KenwardRogerDf")


class Freedom(ABC):
    """Contrasts are the rows of an (m, k) matrix."""

    @abstractmethod
    def each(self, contrasts: Floats) -> Floats:
        """(m,) the df of each contrast's t."""

    @abstractmethod
    def joint(self, contrasts: Floats) -> tuple[float, float]:
        """For independent contrasts: the denominator df of F, and the factor that turns Wald's statistic / m into F."""


def hotelling(df: float, count: int) -> tuple[float, float]:
    """A sandwich is a sample covariance, so its Wald statistic is Hotelling's."""
    return df - count + 1, (df - count + 1) / df


@dataclass(frozen=True)
class Constant(Freedom):
    """The same for every contrast: the number of groups less one."""

    df: int
    is_sandwich: bool

    def each(self, contrasts: Floats) -> Floats:
        return np.full(len(contrasts), float(self.df))

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        return hotelling(self.df, len(contrasts)) if self.is_sandwich else (self.df, 1.0)


@dataclass(frozen=True)
class KenwardRogerDf(Freedom):
    """df = 2 v^2 / (g'W g), for a variance v with gradient g in parameters of covariance W.

    That is Satterthwaite's formula. With the inverse of the expected REML information for W, it gives Kenward and
    Roger's df, and is called so throughout.
    """

    to_scaled: Floats  # (k, k) from the user's contrasts to those of the scaled columns
    covariance: Floats  # (k, k) of beta
    changes: Floats  # (J + 1, k, k) its change along each column of a root of W

    @classmethod
    def of(cls: type[S], sigma: Sigma, uncertainty: Floats | None = None) -> S:
        """`uncertainty` is W, if it is already known."""
        covariance = sigma.beta_covariance
        slopes = np.concatenate([covariance @ sigma.gram_slopes[:, :-1, :-1] @ covariance, covariance[None]])
        uncertainty = parameter_covariance(sigma) if uncertainty is None else uncertainty
        sizes = np.sqrt(np.abs(np.diag(uncertainty))) + 1e-150
        root = semidefinite_root(uncertainty / sizes / sizes[:, None]) * sizes[:, None]
        return cls(
            sigma.gaussian.design.beta_map, covariance, (root.T @ slopes.reshape(len(slopes), -1)).reshape(slopes.shape)
        )

    def _of_scaled(self, rows: Floats) -> Floats:
        if len(rows) * self.changes[:, 0].size <= _AT_ONCE:
            spread = (dots(rows @ self.changes, rows) ** 2).sum(axis=0)
        else:
            spread = sum(dots(rows @ change, rows) ** 2 for change in self.changes)
        return ((2 * dots(rows @ self.covariance, rows) ** 2 + 1e-300) / (spread + 1e-300)).clip(1, 1e9)

    def each(self, contrasts: Floats) -> Floats:
        return self._of_scaled(_unit_rows(contrasts @ self.to_scaled))

    def _traces(self, contrasts: Floats) -> tuple[float, float]:
        basis = np.linalg.qr(_unit_rows(contrasts @ self.to_scaled).T)[0]
        changes = np.linalg.solve(basis.T @ self.covariance @ basis, basis.T @ self.changes @ basis)
        return float((changes.trace(axis1=1, axis2=2) ** 2).sum()), float(np.einsum("rab,rba->", changes, changes))

    def overstatement(self, contrasts: Floats) -> float:
        """The share by which an F that is not scaled is too large, where the contrasts' covariance is estimated."""
        if len(contrasts) < 2:
            return 0.0
        return 1 - between_anova_and_hotelling(len(contrasts), *self._traces(contrasts))[1]

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        """Fai and Cornelius: match the mean of F to that of the sum of t^2 over uncorrelated contrasts.

        Those are also orthogonal under X'X, so that the result does not depend on how the hypothesis is written.
        """
        if len(contrasts) == 1:
            return float(self.each(contrasts)[0]), 1.0
        basis = np.linalg.qr(_unit_rows(contrasts @ self.to_scaled).T)[0]
        df = self._of_scaled((basis @ eigen(basis.T @ self.covariance @ basis)[1]).T)
        if df.min() <= 2 + 1e-6:
            return float(df.min()), 1.0
        return float(2 + 1 / np.mean(1 / (df - 2))), 1.0


@dataclass(frozen=True)
class KenwardRogerF(KenwardRogerDf):
    """The same for one contrast. For several, their scaled F."""

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        """Kenward and Roger (1997), equations 4 to 8: the df m and the factor lambda that match F's first two moments.

        Near 4 df and below, F lacks those moments. There the df and the factor are interpolated between the two cases
        in which they are known exactly, the analysis of variance and Hotelling's test. Both rest on A1 = sum
        trace(Theta D_r)^2 and A2 = sum trace(Theta D_r Theta D_r), over the `changes` D_r.
        """
        q = len(contrasts)
        if q == 1:
            return float(self.each(contrasts)[0]), 1.0
        a1, a2 = self._traces(contrasts)
        exact = np.array(between_anova_and_hotelling(q, a1, a2))
        if exact[0] <= _FEWEST_FOR_MOMENTS:
            return float(exact[0]), float(exact[1])
        b = (a1 + 6 * a2) / (2 * q)
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        with np.errstate(all="ignore"):
            inverse_mean = 1 - a2 / q
            rho = inverse_mean**2 * (1 + c1 * b) / (q * (1 - c2 * b) ** 2 * (1 - c3 * b))
            df = 4 + (q + 2) / (q * rho - 1)
            factor = df * inverse_mean / (df - 2)
        if not (np.isfinite(factor) and df >= 1 and factor > 0):
            return float(exact[0]), float(exact[1])
        share = min((exact[0] - _FEWEST_FOR_MOMENTS) / (_ENOUGH_FOR_MOMENTS - _FEWEST_FOR_MOMENTS), 1)
        return float(exact[0] + share * (df - exact[0])), float(exact[1] + share * (factor - exact[1]))


@dataclass(frozen=True)
class CostedKenwardRoger(KenwardRogerF):
    """With each contrast's df less the share c' cost c / c' covariance c, which estimating covariances took."""

    cost: Floats  # (k, k)

    def _of_scaled(self, rows: Floats) -> Floats:
        share = dots(rows @ self.cost, rows) / (dots(rows @ self.covariance, rows) + 1e-300)
        return np.maximum(super()._of_scaled(rows) * (1 - share), 1)


@dataclass(frozen=True)
class RowwiseDf(KenwardRogerDf):
    """No more than v^2 / sum a_i^2, Satterthwaite's df of a variance v to which each row adds a_i times its own square.

    That binds where a contrast rests on a few rows, so only those of some leverage are kept.
    """

    gains: Floats  # (n, k) a_i is the square of this times the contrast

    def _of_scaled(self, rows: Floats) -> Floats:
        spread = np.empty(len(rows))
        for batch in slices(len(rows), 1 + _AT_ONCE // (len(self.gains) + 1)):
            spread[batch] = (np.square(rows[batch] @ self.gains.T) ** 2).sum(axis=1)
        of_rows = (dots(rows @ self.covariance, rows) ** 2 + 1e-290) / (spread + 1e-300)
        return np.minimum(super()._of_scaled(rows), np.maximum(of_rows, 1))


def between_anova_and_hotelling(q: int, a1: float, a2: float) -> tuple[float, float]:
    """m = nu - t (q - 1) and lambda = m / nu, where nu = 2 q (q + 2) / (A1 + 2 A2), t = (nu A2 - 2 q) / (q (q - 1)).

    A covariance that is known up to one mean square on nu df gives t = 0, and a Wishart on nu df gives t = 1.
    """
    nu = min(2 * q * (q + 2) / (a1 + 2 * a2 + 1e-300), 1e9)
    t = np.clip((nu * a2 - 2 * q) / (q * (q - 1)), 0, 1)
    df = max(nu - t * (q - 1), 1.0)
    return float(df), float(min(df / nu, 1))


@dataclass(frozen=True)
class BellMcCaffrey(Freedom):
    """Satterthwaite's df for the adjusted sandwich, whose terms have the covariance Gamma under the model.

    Gamma_ij = delta_ij u_i'Omega_i u_i - u_i'Omega_i v_j - v_i'Omega_j u_j + v_i'(sum Omega) v_j, with
    u_i = (I - L_i)^(-1/2) c and v_i = L_i u_i. Among many groups, a sample stands for those of low leverage.
    """

    to_scaled: Floats  # (k, k) from the user's contrasts to coordinates in which the L_i sum to I
    counts: Floats  # (n,) the number of groups that each stands for
    diagonal: Floats  # (n, k, k) c' this c is Gamma's diagonal part
    factors: Floats  # (n, 2 k, k) this times c is (Omega_i u_i, v_i)
    total: Floats  # (k, k) sum Omega

    @classmethod
    def of(cls, to_scaled: Floats, counts: Floats, leverage: Floats, omega: Floats, enlarge: Floats) -> BellMcCaffrey:
        """From each group's L_i, Omega_i and (I - L_i)^(-1/2)."""
        total = np.einsum("n,nab->ab", counts, omega)
        omega = omega / total.trace()
        factors = np.concatenate([omega @ enlarge, leverage @ enlarge], axis=1)
        return cls(to_scaled, counts, enlarge @ omega @ enlarge, factors, total / total.trace())

    @property
    def _middle(self) -> Floats:
        """M, where Gamma = diagonal + F M F'."""
        k = len(self.total)
        middle = -np.eye(2 * k, k=k) - np.eye(2 * k, k=-k)
        middle[k:, k:] = self.total
        return middle

    def each(self, contrasts: Floats) -> Floats:
        rows = _unit_rows(contrasts @ self.to_scaled)
        # Rows of a prediction repeat often, and each distinct one costs a pass over the groups.
        places = content_ranks(rows.T, len(rows)) if len(rows) > len(self.total) else np.arange(len(rows))
        distinct = np.empty((places.max(initial=-1) + 1, rows.shape[1]))
        distinct[places] = rows
        df = np.empty(len(distinct))
        for batch in slices(len(distinct), 1 + _AT_ONCE // self.factors[:, :, 0].size):
            df[batch] = self._of_scaled(distinct[batch])
        return df[places]

    def _of_scaled(self, rows: Floats) -> Floats:
        """(tr Gamma)^2 / tr Gamma^2, without forming Gamma."""
        diagonal = np.einsum("nkm,mk->mn", self.diagonal @ rows.T, rows)
        f = (self.factors @ rows.T).transpose(2, 0, 1)
        moved = f @ self._middle
        low_rank = dots(f, moved)
        inner = transposed(moved * self.counts[:, None]) @ f
        squares = (diagonal * (diagonal + 2 * low_rank)) @ self.counts + np.einsum("mab,mba->m", inner, inner)
        df = ((diagonal + low_rank) @ self.counts) ** 2 / np.maximum(squares, 1e-300)
        # No group's residuals show a contrast that rests on the model alone.
        return np.where(diagonal @ self.counts > 1e-10, df, np.inf).clip(1, max(self.counts.sum() - 1, 1))

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        """Pustejovsky and Tipton's approximation: Hotelling's law, with a Wishart of the sandwich's total variance."""
        count = len(contrasts)
        rows = _unit_rows(contrasts @ self.to_scaled).T
        if count == 1:
            return float(self.each(contrasts)[0]), 1.0
        f = transposed(self.factors @ rows)
        mean = np.tensordot(self.counts, rows.T @ self.diagonal @ rows + f @ self._middle @ transposed(f), 1)
        sizes, axes = eigen(mean)
        seen = sizes > 1e-10 * max(sizes[-1], 1e-10)
        rows = rows @ axes[:, seen] / np.sqrt(sizes[seen])
        f = transposed(self.factors @ rows)
        variance = 1e-300
        for number, (weight, diagonal, moved) in enumerate(
            zip(self.counts, self.diagonal, f @ self._middle, strict=True)
        ):
            blocks = f @ moved.T
            spread = _wishart_terms(blocks)
            itself = _wishart_terms(blocks[number] + rows.T @ diagonal @ rows)
            variance += weight * (spread @ self.counts + itself - spread[number])
        return hotelling(min(seen.sum() * (seen.sum() + 1) / variance, self.counts.sum() - 1) + 1e-9, count)


def _wishart_terms(blocks: Floats) -> Floats:
    """(tr G)^2 + tr G^2 for each block: what one pair of groups adds to the variances of the sandwich's entries."""
    return np.einsum("...ss->...", blocks) ** 2 + np.einsum("...st,...ts->...", blocks, blocks)


def _unit_rows(rows: Floats) -> Floats:
    return rows / (np.abs(rows).max(axis=1, keepdims=True, initial=0) + 1e-300)
