"""Where the benchmarks keep their draws and results."""

from pathlib import Path

from robustlmm_py import simulation

HERE = Path(__file__).parent
# Fifteen residual standard deviations off.
FAR_CELLS = simulation.Contamination("cellwise", 0.05, 15)
FAR_GROUPS = simulation.Contamination("rowwise", 0.1, 15)


def study(name, population, estimators, contaminations, n_draws, **options):
    """Run on all cores. Finished draws wait in draws/, so a stopped run resumes; delete them to start afresh."""
    (HERE / "draws").mkdir(exist_ok=True)
    path = HERE / "draws" / f"{name}.jsonl"
    return simulation.run_study(population, estimators, contaminations, n_draws, n_jobs=-1, path=path, **options)


def publish(table, name):
    """Print the table, and store it in results/ if it has a name."""
    print(table.to_string(index=False, float_format="{:.4g}".format), end="\n\n")
    if name:
        table.to_csv(HERE / "results" / f"{name}.csv", index=False, float_format="%.4g")
