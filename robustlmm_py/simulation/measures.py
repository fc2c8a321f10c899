"""How far estimates are from the truth. The paper's MSMD and MKLD are the means of `smd` and `kld` over draws."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._typing import Label
from ..fitted import RobustMixedLMResults
from ..reading.labelled import in_order, labels_of
from .population import Sample

SCENARIO = ["kind", "share", "shift", "leverage"]


def smd(estimate: ArrayLike, truth: ArrayLike, metric: ArrayLike) -> float:
    """Compute the squared Mahalanobis distance (estimate - truth)' metric (estimate - truth).

    Parameters
    ----------
    estimate, truth : array
        Coefficients.
    metric : array
        A positive definite matrix.

    Returns
    -------
    float

    Examples
    --------
    >>> from robustlmm_py import simulation
    >>> simulation.smd([1, 2], [0, 0], [[1, 0], [0, 1]])
    5.0
    """
    if (labels := labels_of(estimate)) is not None:
        truth = in_order(truth, labels, "truth")
        metric = _aligned_matrix(metric, labels)
    error = np.asarray(estimate, dtype=float) - np.asarray(truth, dtype=float)
    return float(error @ np.asarray(metric) @ error)


def kld(estimate: ArrayLike, truth: ArrayLike) -> float:
    """Compute trace(S) - log det(S) - p for S = estimate truth^-1: twice the Kullback-Leibler divergence.

    Parameters
    ----------
    estimate, truth : array
        Covariance matrices.

    Returns
    -------
    float

    Examples
    --------
    >>> from robustlmm_py import simulation
    >>> simulation.kld([[2]], [[2]])
    0.0
    """
    if (labels := labels_of(estimate)) is not None:
        truth = _aligned_matrix(truth, labels)
    ratio = np.linalg.solve(np.asarray(truth, dtype=float), np.asarray(estimate, dtype=float))
    return float(np.trace(ratio) - np.linalg.slogdet(ratio)[1] - len(ratio))


def _aligned_matrix(matrix: ArrayLike, labels: list[Label]) -> ArrayLike:
    if not isinstance(matrix, pd.DataFrame) or labels_of(matrix) is None:
        return matrix
    return np.asarray(
        in_order(matrix.loc[labels] if set(labels) <= set(matrix.index) else matrix, labels, "The matrix")
    )


def default_measure(fit: RobustMixedLMResults, sample: Sample) -> dict[str, float]:
    """The two distances; each parameter's estimate; and whether its 95% interval covers the truth."""
    population = sample.population
    table = fit.to_frame()
    metric = population.yardsticks[0]
    estimates = table["estimate"].to_numpy()
    truth = np.concatenate([population.fe_params, population.variances])
    if len(truth) != len(table):
        # A draw of ratings lacked a category, so its thresholds are not the population's.
        table = table.iloc[: fit.k_fe + len(fit._fit.record.gamma)]
        estimates = estimates[: len(table)]
        truth = truth[: len(table)]
    sigmas = (population.covariance(values[fit.k_fe :]) for values in (estimates, truth))
    lower = table["lower"].to_numpy()
    upper = table["upper"].to_numpy()
    covers = np.where(np.isnan(lower), np.nan, (lower <= truth) & (truth <= upper))
    out = {"smd": smd(fit._fit.record.beta, population.fe_params, metric), "kld": kld(*sigmas)}
    out |= {f"estimate {name}": value for name, value in zip(table.index, estimates, strict=True)}
    return out | {f"covers {name}": value for name, value in zip(table.index, covers, strict=True)}


def summarise(draws: pd.DataFrame) -> pd.DataFrame:
    """Average the distances of a study, for each scenario and estimator.

    Parameters
    ----------
    draws : DataFrame
        From `run_study`.

    Returns
    -------
    DataFrame
        `msmd` and `mkld` with their Monte Carlo errors, and the numbers of `draws` and of fits that `failed`.
        With a measure of your own, the mean of each of its numbers stands in place of the first two.

    Examples
    --------
    >>> from robustlmm_py import simulation
    >>> draws = simulation.run_study(simulation.growth(10, 4), ["reml"], n_draws=3)
    >>> simulation.summarise(draws)["draws"].tolist()
    [3]
    """
    names = {name: f"m{name}" if name in ("smd", "kld") else name for name in draws}
    measures = ["smd", "kld"]
    if not set(measures) <= set(names):
        measures = [name for name in names if name not in (*SCENARIO, "draw", "estimator", "converged", "error")]
    columns: dict[str, pd.Series] = {}
    for name in measures:
        columns |= {names[name]: (name, "mean"), f"{names[name]}_se": (name, "sem")}
    groups = draws.assign(_failed=~draws["converged"]).groupby([*SCENARIO, "estimator"], dropna=False, sort=False)
    return groups.agg(**columns, draws=("draw", "size"), failed=("_failed", "sum")).reset_index()
