"""The summary of one fit, and several fits side by side."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..design.pairing import count_couples
from ..display.document import Report, report
from ..display.numbers import shown, shown_df, shown_pvalue, shown_statistic
from ..estimators.smdm import method_used
from ..exceptions import OptionError, listing
from ..hypotheses.wald import FixedContrasts, joint_tests, with_smooths
from ..inference.freedom import Constant
from ..results.deviations import deviation_table
from ..results.fit import Fit
from ..results.icc import has_icc, icc_shares
from ..results.notes import notes_on
from ..results.saved_rho import rho_name
from ..results.tables import exponentiated, joined_tables, parameter_table, shape_table, variance_table


def _title(fit: Fit) -> str:
    """The estimator, with its rho or its method where that defines it."""
    options = fit.options
    detail = method_used(fit.problem.structure, options.method)
    if options.first is not None and not fit.method.reweights:
        detail = rho_name(options.first)
    return fit.method.title + (f" ({detail})" if detail else "")


def _correlation_title(fit: Fit) -> str:
    correlation = fit.problem.structure.residual.correlation
    assert correlation is not None
    arguments = {} if fit.problem.recipe is None else fit.problem.recipe.arguments
    title = correlation.name
    if correlation.needs == "coordinates":
        title += f" over {', '.join(arguments['coordinates'])}"
    elif correlation.needs != "nothing":
        title += f" over {fit.problem.names.time}"
    if arguments.get("correlation_by"):
        title += f", by {arguments['correlation_by']}"
    return title


def _facts_of_the_data(fit: Fit, response: str | None) -> dict[str, str]:
    record = fit.record
    problem = fit.problem
    sizes = np.bincount(fit.problem.groups)
    facts = {
        "Response": response or fit.problem.names.response,
        "Observations": f"{sizes.sum():,}",
        "Groups": f"{len(sizes):,} ({fit.problem.names.groups})",
        "Group size": f"{sizes.min():,} to {sizes.max():,}" if sizes.min() < sizes.max() else f"{sizes[0]:,}",
    }
    for name, (_, labels) in problem.groupings.items():
        if problem.crossed or len(labels) > len(sizes):
            facts[f"Levels of {name}"] = f"{len(labels):,}"
    if problem.is_one_field and record.family is not None:
        del facts["Groups"], facts["Group size"]
    return facts


def facts_of(fit: Fit, response: str | None) -> dict[str, str]:
    """The head of the summary."""
    record = fit.record
    problem = fit.problem
    facts = _facts_of_the_data(fit, response)
    if record.family is not None and not fit.observation.is_gaussian:
        points = record.family.points
        facts["Family"] = fit.observation.title
        facts["Integration"] = "Laplace" if points == 1 else f"quadrature, {points} points"
    if problem.structure.residual.correlation is not None:
        facts["Correlation"] = _correlation_title(fit)
    if fit.method.on_couples:
        facts["Couples"] = f"{count_couples(fit.design, fit.options.max_partners):,}"
    facts |= {"Estimator": _title(fit), "Std. errors": record.errors.cov_type}
    if isinstance(record.errors.freedom, Constant):
        facts["Df for t"] = f"{record.errors.freedom.df:,}"
    if fit.method.is_classical:
        facts["Log-likelihood"] = shown(-record.objective / 2)
    elif fit.options.estimator != "smdm" and not fit.method.reweights:
        facts["Objective"] = shown(record.objective)
    facts["Converged"] = "yes" if record.convergence.converged else "NO"
    if has_icc(fit) and len(record.gamma) == 1:
        facts["Intraclass corr."] = shown(icc_shares(fit)[0])
    return facts


def _renamed(table: pd.DataFrame, names: Sequence[str] | None, what: str) -> pd.DataFrame:
    if names is None:
        return table
    if len(names) != (count := len(table) - (what == "xname_re" and "Residual Var" in table.index[-1:])):
        raise OptionError(f"{what} needs {count} names, not {len(names)}.")
    return table.set_axis([*names, *table.index[count:]])


def _as_text(table: pd.DataFrame, heads: dict[str, str]) -> pd.DataFrame:
    styles = {"t": shown_statistic, "pvalue": shown_pvalue, "df": shown_df}
    columns = dict(zip(table.columns, table.to_numpy().T, strict=True))
    cells = [list(map(styles.get(name, shown), columns[name].tolist())) for name in heads.values()]
    return pd.DataFrame(list(zip(*cells, strict=True)), table.index, list(heads))


def summarise(
    fit: Fit,
    yname: str | None,
    xname_fe: Sequence[str] | None,
    xname_re: Sequence[str] | None,
    title: str | None,
    alpha: float,
    findings: list[str],
    exponentiate: bool = False,
) -> Report:
    """Facts, fixed effects, variances, and where they help, standard deviations and correlations; then the notes."""
    structure = fit.problem.structure
    limits = {f"[{alpha / 2:g}": "lower", f"{1 - alpha / 2:g}]": "upper"}
    fixed = _renamed(parameter_table(fit, alpha).iloc[: len(fit.record.beta)], xname_fe, "xname_fe")
    variances = _renamed(variance_table(fit, alpha), xname_re, "xname_re")
    # An unstructured covariance is easier to read from the last table.
    is_shown = np.append(~structure.is_over_eta | (np.arange(structure.n_params) < structure.n_ratios), True)
    is_shown = is_shown[: len(variances)]
    heading = "Estimate" if structure.residual.n_params else "Variance"
    coefficient = "Coef."
    if exponentiate:
        fixed, coefficient = exponentiated(fit, fixed)
    ratio = {"Ratio": "ratio"} if fit.observation.has_free_scale else {}
    tests = {"df": "df", "t": "t", "P>|t|": "pvalue"}
    of_coefficients = {"Std.Err.": "std_err", **tests, **limits}
    is_parametric = np.ones(len(fixed), dtype=bool)
    for smooth in fit.problem.smooths:
        is_parametric[slice(*smooth.span)] = False
    shape = shape_table(fit, alpha)
    tables = [
        _as_text(fixed[is_parametric], {coefficient: "estimate", **of_coefficients}),
        _as_text(variances[is_shown], {heading: "estimate", "Std.Err.": "std_err", **limits, **ratio}),
    ]
    if len(shape):
        has_test = shape.index.isin(list(fit.coefficients))
        tables.append(_as_text(shape[has_test], {"Coef.": "estimate", **of_coefficients}))
        tables.append(_as_text(shape[~has_test], {"Estimate": "estimate", "Std.Err.": "std_err", **limits}))
    tables += _smooths(fit)
    notes = [note.text for note in notes_on(fit)]
    if (deviations := deviation_table(fit, alpha)) is not None:
        tables.append(_as_text(deviations, {"Estimate": "estimate", **limits}))
        notes += _undetermined_correlations(deviations)
    if not structure.terms and not is_shown.all() and is_shown.sum() == 1:
        del tables[1]
    tables = [table for table in tables if len(table)]
    numbers = joined_tables(fixed, variances, shape)
    return report(title or model_title(fit).title(), facts_of(fit, yname), tables, notes + findings, numbers)


def _smooths(fit: Fit) -> list[pd.DataFrame]:
    """Each curve's effective degrees of freedom, and the test that it is flat."""
    if fit.record.family is None or fit.record.family.edf is None:
        return []
    terms = dict.fromkeys(smooth.term for smooth in fit.problem.smooths)
    table = joint_tests(fit, with_smooths(fit, [(term, FixedContrasts(np.zeros(0))) for term in terms]))[0]
    table = table.assign(edf=fit.record.family.edf[0]).rename(columns={"F": "t", "df_denom": "df"})
    return [_as_text(table, {"Effective df": "edf", "F": "t", "df": "df", "P>F": "pvalue"})]


def model_title(fit: Fit) -> str:
    kind = "linear mixed model" if fit.observation.has_scale else "generalised linear mixed model"
    return kind if fit.method.is_classical else f"robust {kind}"


def _undetermined_correlations(deviations: pd.DataFrame) -> list[str]:
    is_correlation = deviations.index.str.endswith(" Corr")
    names = deviations.index[is_correlation & (deviations["lower"] < -0.95) & (deviations["upper"] > 0.95)]
    if not len(names):
        return []
    return [
        f"The interval of {listing(names, 3)} takes in nearly all that a correlation can be: the estimate is close to "
        "the boundary, or poorly determined. A simpler random part may do as well."
    ]
