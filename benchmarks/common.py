"""What the studies share: where they keep draws and results, and how they judge intervals."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from robustlmm_py import simulation
from robustlmm_py.exceptions import RobustLMMError

HERE = Path(__file__).parent
# Fifteen residual standard deviations off.
FAR_CELLS = simulation.Contamination("cellwise", 0.05, 15)
FAR_GROUPS = simulation.Contamination("rowwise", 0.1, 15)
ROBUST = ["composite-tau", "reweighted"]


def far_cells(population):
    """5% of the cells, 15 of this population's residual standard deviations off."""
    return simulation.Contamination("cellwise", 0.05, round(15 * population.variances[-1] ** 0.5, 6))


def study(name, population, estimators, contaminations, n_draws, **options):
    """Run on all cores. Finished draws wait in draws/, so a stopped run resumes; delete them to start afresh."""
    (HERE / "draws").mkdir(exist_ok=True)
    path = HERE / "draws" / f"{name}.jsonl"
    return simulation.run_study(
        population, estimators, contaminations, n_draws, n_jobs=-1, path=path, progress=sys.stderr.isatty(), **options
    )


def publish(table, name):
    """Print the table, and store it in results/ if it has a name."""
    print(table.to_string(index=False, float_format="{:.4g}".format), end="\n\n")
    if name:
        table.to_csv(HERE / "results" / f"{name}.csv", index=False, float_format="%.4g")


def run_parts(parts):
    """Run the parts named on the command line, or all."""
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or parts:
        parts[name]()


def intervals(fit, sample):
    """Each coefficient's error, its 95% interval's width and whether that covers; the variances; the rows lost."""
    table = fit.to_frame()
    truth = np.asarray(sample.population.fe_params)
    fixed = table.iloc[: fit.k_fe]
    honest = ~sample.data["planted"].to_numpy()
    parts = {
        "error": fixed["estimate"] - truth,
        "width": fixed["upper"] - fixed["lower"],
        "covers": (fixed["lower"] <= truth) & (truth <= fixed["upper"]),
        "variance": table["estimate"].iloc[fit.k_fe :],
    }
    found = {f"{what}|{name}": value for what, part in parts.items() for name, value in part.items()}
    return found | {
        "lost": (fit.weights.to_numpy()[honest] == 0).mean(),
        "sandwich": fit.cov_type not in ("model", "kenward-roger"),
    }


def columns(draws, what):
    """One kind of the columns of `intervals`, by parameter."""
    return draws.filter(regex=rf"^{what}\|").rename(columns=lambda name: name.partition("|")[2])


def judged(draws):
    """By contamination and estimator, against REML on the same draws when clean. A failed fit counts as a miss."""
    clean = draws.query("kind == 'clean' and estimator == 'reml'")
    rows = []
    for (kind, estimator), part in draws.groupby(["kind", "estimator"], sort=False):
        coverage = columns(part, "covers").fillna(0).mul(part["converged"], axis=0).mean()
        width = columns(part, "width").mean() / columns(clean, "width").mean()
        efficiency = (columns(clean, "error") ** 2).mean() / (columns(part, "error") ** 2).mean()
        rows.append(
            {
                "contamination": kind,
                "estimator": estimator,
                "worst coverage": coverage.min(),
                "mean coverage": coverage.mean(),
                "mean width": width.mean(),
                "worst width": width.max(),
                "mean efficiency": efficiency.mean(),
                "worst efficiency": efficiency.min(),
                "draws losing over 10%": (part["lost"] > 0.1).mean() if estimator == "reweighted" else np.nan,
                "share with a sandwich": part["sandwich"].mean(),
                "failed": (~part["converged"]).sum(),
                "worst coefficient": coverage.idxmin(),
            }
        )
    return pd.DataFrame(rows)


def labelled(table, **labels):
    """With constant columns in front."""
    return pd.concat([pd.DataFrame(labels, table.index), table], axis=1)


def fitted(model, estimator, **options):
    """None if the fit fails or does not converge."""
    try:
        fit = model.fit(estimator, progress=False, n_jobs=1, **options)
    except RobustLMMError:
        return None
    return fit if fit.converged else None


def _quietly(work, number, arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return work(np.random.default_rng([0, number]), *arguments)


def in_draws(work, n_draws, *arguments):
    """The rows that work(rng, *arguments) gives for each seeded draw, on all cores."""
    tasks = (delayed(_quietly)(work, number, arguments) for number in range(n_draws))
    return pd.DataFrame([row for rows in Parallel(n_jobs=-1)(tasks) for row in rows])
