"""REML for many responses on one design with one grouping factor, all in the same array operations.

Groups whose Z'Z are equal form a class, and all that a fit needs of a class are its sums of products of Z'[X y]. So a
step costs the same however many rows there are. A missing value is a row of weight zero, which parts its group from
the class. A response that this cannot settle is left to the plain fit.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from .._arrays import Bools, Floats, Ints, transposed, triangle
from ..estimators.base import Options
from ..gaussian.grouped import has_one_term
from ..reading.problem import Problem

# Beyond this the arrays of one step would be larger than a plain fit's work.
_MOST_ENTRIES = 30_000_000
_MOST_STEPS = 40
# Of -2 log L, what the next step promises when a fit has converged.
_SETTLED = 1e-12
# A variance below this share of the noise in a group's own estimate is on its boundary.
_ZERO = 1e-8
# Beyond this ratio, sums of squares would cancel.
_LARGEST_RATIO = 1e5
# The columns are orthonormal. Rows that keep less than this share of some direction may have lost a coefficient.
_LEAST_SHARE = 1e-6


class RemlBatch:
    """See `batches.ManyFits`. G = L L' for a triangle L, so that the boundary is smooth."""

    def __init__(self, problem: Problem, responses: Floats) -> None:
        design = problem.design
        self._design = design
        z = design.structure.terms[0].columns
        y = (responses - (0 if problem.offset is None else problem.offset))[:, design.order]
        present = ~np.isnan(y)
        # Complete responses share one row of weights, and all that follows from it.
        weights = np.ones((1, len(z))) if present.all() else present.astype(float)
        y = np.where(present, y, 0.0)
        x = design.x
        products = (x.T * weights[:, None]) @ x
        sizes = np.linalg.eigvalsh(products)
        counts = present.sum(axis=1)
        has_rank = (sizes[:, 0] > _LEAST_SHARE * sizes[:, -1]) & (counts > x.shape[1] + 1)
        # One that lacks it gets every row, so that the arrays stay regular until it is passed on.
        weights = np.where(has_rank[: len(weights), None], weights, 1.0)
        self._products = np.where(has_rank[:, None, None], products, x.T @ x)
        self._centre = np.linalg.solve(self._products, (y @ x)[:, :, None])[:, :, 0]
        y = (y - self._centre @ x.T) * weights
        self._unit = np.sqrt((y**2).sum(axis=1) / np.maximum(counts, 1)) + 1e-300
        self.is_settled: Bools = has_rank & (self._unit * counts > 1e-10 * np.nansum(np.abs(responses), axis=1))
        self.stray_shares = np.zeros(len(y))
        y = y / self._unit[:, None]
        self._dof = np.maximum(counts - x.shape[1], 1)
        self._basis = design.structure.terms[0].basis
        self._classes, self._counts, self._moments = _class_moments(design.group, z, x, y, weights)
        self._gram = np.zeros((len(y), *self._moments.shape[-2:]))
        self._gram[:, :-1, :-1] = self._products
        self._gram[:, :-1, -1] = self._gram[:, -1, :-1] = y @ x
        self._gram[:, -1, -1] = weights.sum(axis=1)
        with np.errstate(all="ignore"):
            self._solve()

    @staticmethod
    def applies(problem: Problem, options: Options, count: int, has_gaps: bool = False) -> bool:
        """To so many responses of this model."""
        design = problem.design
        is_plain = problem.observation.is_linear and problem.measured is None
        is_reml = (
            options.estimator == "reml" and options.cov_type == "model" and options.min_ratio is options.maxiter is None
        )
        if not (is_plain and is_reml and has_one_term(design)) or design.aliases.size:
            return False
        width = design.structure.terms[0].width
        size = max(design.n_groups * (width * (design.x.shape[1] + 1)) ** 2, len(design.y) * width)
        if has_gaps:
            size = max(size, len(design.y) * width * max(design.x.shape[1], width))
        return 0 < size * count <= _MOST_ENTRIES

    def _state(self, rows: Floats, roots: Floats) -> tuple[Floats, Floats, Floats]:
        """For these responses: -2 log L, each class's S = (I + A G)^-1, and M' Sigma^-1 M."""
        g = (roots @ transposed(roots))[:, None]
        inner = np.eye(g.shape[-1]) + self._classes[rows] @ g
        shrinkage = np.linalg.inv(inner)
        gram = self._gram[rows] - _contracted(g @ shrinkage, self._moments[rows])
        pivots = np.linalg.slogdet(gram[:, :-1, :-1])[1]
        distance = np.linalg.slogdet(gram)[1] - pivots
        return np.linalg.slogdet(inner)[1] @ self._counts + pivots + self._dof[rows] * distance, shrinkage, gram

    def _derivatives(self, rows: Floats, shrinkage: Floats, gram: Floats) -> dict[str, Floats]:
        """In G's entries: the gradient and Hessian of the profiled -2 log L, and what the errors need."""
        moments = self._moments[rows]
        dof = self._dof[rows]
        seen = (shrinkage @ self._classes[rows])[:, None]
        covariance = np.linalg.inv(gram[:, :-1, :-1])
        beta = (covariance @ gram[:, :-1, -1:])[:, :, 0]
        to_residual = np.column_stack([-beta, np.ones(len(beta))])
        variance = np.einsum("ra,rab,rb->r", to_residual, gram, to_residual) / dof
        k_g = seen @ self._basis[:, None]
        moved = self._basis[:, None] @ shrinkage[:, None]
        outer = transposed(shrinkage)[:, None] @ moved
        slopes = np.stack([_contracted(outer[:, j], moments) for j in range(len(self._basis))], axis=1)
        changes = covariance[:, None] @ slopes[:, :, :-1, :-1]
        pulls = np.einsum("rjab,rb->rja", slopes, to_residual)
        squares = np.einsum("rja,ra->rj", pulls, to_residual) / variance[:, None]
        traces = np.einsum("rjcqq,c->rj", k_g, self._counts) - np.einsum("rjaa->rj", changes)
        of_columns = np.einsum("rcpqab,rab->rcpq", moments[..., :-1, :-1], covariance)
        of_errors = np.einsum("rcpqab,rab->rcpq", moments, to_residual[:, :, None] * to_residual[:, None, :])
        bends = transposed(moved)[:, :, None] @ (seen @ moved)[:, None]
        information = np.einsum("rjcpq,rlcqp,c->rjl", k_g, k_g, self._counts) + np.einsum(
            "rjab,rlba->rjl", changes, changes
        )
        information -= 2 * np.einsum("rjlcpq,rcpq->rjl", bends, of_columns)
        average = np.einsum("rjlcpq,rcpq->rjl", bends, of_errors) - pulls[:, :, :-1] @ covariance @ transposed(
            pulls[:, :, :-1]
        )
        profiled = squares[:, :, None] * squares[:, None] / dof[:, None, None]
        hessian = 2 * average / variance[:, None, None] - information - profiled
        found = {"gradient": traces - squares, "hessian": hessian, "information": information, "traces": traces}
        return found | {"beta": beta, "covariance": covariance, "variance": variance, "changes": changes}

    def _solve(self) -> None:
        """Newton's method in L, with the Hessian's eigenvalues made positive, and halved steps."""
        width = self._basis.shape[-1]
        entries = triangle(width)
        units = np.zeros((len(entries[0]), width, width))
        units[np.arange(len(units)), entries[0], entries[1]] = 1
        second = units[:, None] @ transposed(units)
        second = (second + transposed(second))[..., entries[0], entries[1]]
        count = len(self._gram)
        roots = np.tile(0.7 * np.eye(width), (count, 1, 1))
        rows = np.flatnonzero(self.is_settled)
        self.is_settled = np.zeros(count, dtype=bool)
        value, shrinkage, gram = self._state(rows, roots[rows])
        for _ in range(_MOST_STEPS):
            if not rows.size:
                break
            found = self._derivatives(rows, shrinkage, gram)
            first = units @ transposed(roots[rows])[:, None]
            jacobian = (first + transposed(first))[..., entries[0], entries[1]]
            gradient = np.einsum("raj,rj->ra", jacobian, found["gradient"])
            hessian = jacobian @ found["hessian"] @ transposed(jacobian) + np.einsum(
                "abj,rj->rab", second, found["gradient"]
            )
            sizes, axes = np.linalg.eigh(np.nan_to_num(hessian))
            step = -np.einsum(
                "rab,rb->ra", axes, np.einsum("rab,ra->rb", axes, gradient) / np.maximum(np.abs(sizes), 1e-6)
            )
            is_done = (-(step * gradient).sum(axis=1) < _SETTLED) & (sizes[:, 0] > 1e-6)
            self.is_settled[rows[is_done]] = True
            step /= np.maximum(np.abs(step).max(axis=1) / (0.5 + np.abs(roots[rows]).max(axis=(1, 2))), 1)[:, None]
            roots[rows[is_done]] += np.tensordot(step[is_done], units, 1)
            going = ~is_done & (np.abs(roots[rows]).max(axis=(1, 2)) < _LARGEST_RATIO**0.5)
            rows = rows[going]
            value, shrinkage, gram = self._search(rows, roots, np.tensordot(step[going], units, 1), value[going])
        self._finish(roots)

    def _search(self, rows: Floats, roots: Floats, steps: Floats, old: Floats) -> tuple[Floats, Floats, Floats]:
        """Move these responses' `roots` in place, each as far along its step as does not raise -2 log L."""
        state = self._state(rows, roots[rows] + steps)
        for _ in range(10):
            worse = np.flatnonzero(~(state[0] <= old + 1e-9))
            if not worse.size:
                break
            steps[worse] /= 3
            for whole, part in zip(state, self._state(rows[worse], roots[rows[worse]] + steps[worse]), strict=True):
                whole[worse] = part
        roots[rows] += steps
        return state

    def _finish(self, roots: Floats) -> None:
        """The estimates in the user's units, and the changes of beta's covariance that give Satterthwaite's df."""
        design = self._design
        roots[~self.is_settled] = np.eye(roots.shape[-1])
        rows = np.arange(len(roots))
        found = self._derivatives(rows, *self._state(rows, roots)[1:])
        g = roots @ transposed(roots)
        self.on_boundary = np.linalg.eigvalsh(g)[:, 0] < _ZERO
        variance = found["variance"] * self._unit**2
        ratios = g[(slice(None), *triangle(g.shape[-1]))] @ design.scaling.gamma_map.T
        self.variances = (
            np.column_stack([np.where(np.abs(g).max(axis=(1, 2))[:, None] < _ZERO, 0, ratios), np.ones(len(g))])
            * variance[:, None]
        )
        self._beta = self._centre + self._unit[:, None] * found["beta"]
        self._covariance = found["covariance"] * variance[:, None, None]
        count = len(self._basis)
        information = np.empty((len(g), count + 1, count + 1))
        information[:, -1, -1] = self._dof
        information[:, :-1, :-1] = found["information"]
        information[:, -1, :-1] = information[:, :-1, -1] = found["traces"]
        self.is_settled &= np.isfinite(information).all(axis=(1, 2))
        sizes, axes = np.linalg.eigh(np.nan_to_num(information) / 2)
        self.is_settled &= sizes[:, 0] > 1e-9 * sizes[:, -1]
        slopes = np.concatenate([found["changes"] @ self._covariance[:, None], self._covariance[:, None]], axis=1)
        self._changes = np.einsum("rjs,rjab->rsab", axes / np.sqrt(np.abs(sizes) + 1e-300)[:, None], slopes)

    def _df(self, rows: Floats) -> Floats:
        """(R, m) for (R, m, k) scaled contrasts."""
        spread = (np.einsum("rma,rsab,rmb->rsm", rows, self._changes, rows) ** 2).sum(axis=1)
        return (2 * np.einsum("rma,rab,rmb->rm", rows, self._covariance, rows) ** 2 / (spread + 1e-300)).clip(1, 1e9)

    def coefficients(self) -> tuple[Floats, Floats, Floats]:
        to_user = self._design.beta_map
        errors = np.sqrt(np.abs(np.einsum("ma,rab,mb->rm", to_user, self._covariance, to_user)))
        return self._beta @ to_user.T, errors, self._df(np.broadcast_to(to_user, (len(errors), *to_user.shape)))

    def tests(self, contrasts: Floats) -> Floats:
        """As `KenwardRogerDf.joint` gives them."""
        basis = np.linalg.qr((contrasts @ self._design.beta_map).T)[0]
        # Orthonormal under each response's own X'X.
        basis = basis @ transposed(np.linalg.inv(np.linalg.cholesky(basis.T @ np.linalg.inv(self._products) @ basis)))
        sizes, axes = np.linalg.eigh(np.nan_to_num(transposed(basis) @ self._covariance @ basis))
        rows = transposed(basis @ axes)
        with np.errstate(all="ignore"):
            f = (np.einsum("rma,ra->rm", rows, self._beta) ** 2 / sizes).mean(axis=1)
            each = self._df(rows)
            df = np.where(each.min(axis=1) <= 2 + 1e-6, each.min(axis=1), 2 + 1 / np.mean(1 / (each - 2), axis=1))
        return np.column_stack([f, np.full(len(f), len(contrasts)), df, fdtrc(len(contrasts), df, f)])


def _class_moments(group: Ints, z: Floats, x: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """(R, C, q, q) distinct Z'WZ; their counts; (R, C, q, q, k + 1, k + 1) sums of T[p, a] T[q, b], T = Z'W[X y].

    `y` is (R, N), and zero where the weight is. `weights` is (R, N), or (1, N) for all.
    """
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    width = z.shape[1]
    weighted = weights[:, :, None, None] * z[:, :, None]
    products = np.add.reduceat(weighted * z[:, None], starts, axis=1)
    of_groups = products.swapaxes(0, 1).reshape(len(starts), -1).round(10) + 0.0  # -0.0 has other bytes than 0.0
    classes = pd.factorize(np.array([row.tobytes() for row in of_groups], dtype=object))[0]
    examples = np.unique(classes, return_index=True)[1]
    totals = np.empty((len(y), len(starts), width, x.shape[1] + 1))
    totals[..., :-1] = np.add.reduceat(weighted * x[:, None], starts, axis=1)
    totals[..., -1] = np.add.reduceat(y[:, :, None] * z, starts, axis=1)
    flat = totals.reshape(len(totals), len(starts), -1)
    moments = np.empty((len(totals), len(examples), flat.shape[2], flat.shape[2]))
    for number in range(len(examples)):
        members = flat[:, classes == number]
        moments[:, number] = transposed(members) @ members
    moments = moments.reshape(*moments.shape[:2], width, -1, width, x.shape[1] + 1).swapaxes(3, 4)
    products = np.broadcast_to(products[:, examples], (len(y), len(examples), width, width))
    return products, np.bincount(classes), np.ascontiguousarray(moments)


def _contracted(matrices: Floats, moments: Floats) -> Floats:
    """(R, k + 1, k + 1) the sum over the groups of T' B T, for (R, C, q, q) matrices B."""
    size = moments.shape[-1]
    count = int(np.prod(matrices.shape[1:]))
    return (matrices.reshape(len(matrices), 1, count) @ moments.reshape(len(moments), count, size * size)).reshape(
        -1, size, size
    )
