"""A paragraph on how a fit was made, with its references, for the methods section of a paper."""

from __future__ import annotations

import numpy as np

from .._version import __version__
from ..design.linked import Related
from ..diagnostics.diagnosis import diagnosis_of
from ..display.labels import joined
from ..observation import Censored
from ..reading.response_arguments import ResponseArguments
from ..results.fit import Fit
from ..results.noise import rows_set_aside
from ..results.other_answer import differing_coefficients
from ..results.response_notes import power_limits

_REFERENCES = {
    "Agostinelli and Yohai, 2016": "Agostinelli, C. and Yohai, V. J. (2016). Composite robust estimators for linear "
    "mixed models. Journal of the American Statistical Association 111(516), 1764–1774.",
    "Bell and McCaffrey, 2002": "Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear "
    "regression with multi-stage samples. Survey Methodology 28, 169–181.",
    "Box and Cox, 1964": "Box, G. E. P. and Cox, D. R. (1964). An analysis of transformations. Journal of the Royal "
    "Statistical Society B 26, 211–252.",
    "Cameron, Gelbach and Miller, 2011": "Cameron, A. C., Gelbach, J. B. and Miller, D. L. (2011). Robust inference "
    "with multiway clustering. Journal of Business and Economic Statistics 29, 238–249.",
    "Kenward and Roger, 1997": "Kenward, M. G. and Roger, J. H. (1997). Small sample inference for fixed effects from "
    "restricted maximum likelihood. Biometrics 53, 983–997.",
    "Koller, 2016": "Koller, M. (2016). robustlmm: an R package for robust estimation of linear mixed-effects models. "
    "Journal of Statistical Software 75(6), 1–24.",
    "Patterson and Thompson, 1971": "Patterson, H. D. and Thompson, R. (1971). Recovery of inter-block information "
    "when block sizes are unequal. Biometrika 58, 545–554.",
}
_COMPOSITE = "(Agostinelli and Yohai, 2016)"
_REML = "restricted maximum likelihood (REML; Patterson and Thompson, 1971)"
_ON_COUPLES = f"{_COMPOSITE}, which works on pairs of observations and so resists outlying values and outlying groups"
_ON_GROUPS = "which weights whole groups by their distance from the fit (see Agostinelli and Yohai, 2016)"
_ESTIMATORS = {
    "reml": _REML,
    "ml": "maximum likelihood",
    "adaptive": f"the package's adaptive estimator. This is {_REML} with a residual variance for each group, and with "
    "each observation and each group weighted by its probability of not being an outlier. It starts from the "
    f"composite tau-estimator {_COMPOSITE}",
    "reweighted": f"{_REML} on the observations that fit the composite tau-estimator {_COMPOSITE}, with the variances "
    "corrected for that trimming",
    "composite-tau": f"the composite tau-estimator {_ON_COUPLES}",
    "composite-s": f"the composite S-estimator {_ON_COUPLES}",
    "composite-mm": f"a composite MM-estimator, built on the composite S-estimator {_ON_COUPLES}",
    "tau": f"a tau-estimator, {_ON_GROUPS}",
    "s": f"an S-estimator, {_ON_GROUPS}",
    "mm": f"an MM-estimator, {_ON_GROUPS}",
    "smdm": "Huberised estimating equations for residuals and random effects (Koller, 2016)",
}
_ERRORS = {
    "knapp-hartung": "Standard errors are Knapp and Hartung's (2003), and never below the model-based ones.",
    "model": "Standard errors are model-based, with approximate degrees of freedom (Kenward and Roger, 1997).",
    "kenward-roger": "Standard errors and degrees of freedom allow for the estimation of the variances (Kenward and "
    "Roger, 1997).",
    "adjusted": "Standard errors are cluster-robust, with a small-sample adjustment and its degrees of freedom (Bell "
    "and McCaffrey, 2002).",
    "rowwise": "Standard errors take the random effects from the model, and each observation's variance from its own "
    "residual.",
    "multiway": "Standard errors are cluster-robust over each crossed factor (Cameron, Gelbach and Miller, 2011).",
    "unitwise": "Standard errors are a sandwich over pairs of observations, and are not robust to outliers.",
}
_CAUSES: dict[str | None, str] = {
    "values": "a few outlying values",
    "levels": "outlying levels of a grouping factor",
    "minority": "a minority of one arm",
    "skewness": "skewness of the residuals",
    "zeros": "extra zeros",
    "dispersion": "unequal or excess dispersion",
    "covariance": "the model of the covariance",
}
# By whether the other answer is the plain fit's.
_OTHER_ANSWERS = {
    True: "A fit that is not robust gave other estimates, most likely because of {}.",
    False: "The estimates depend on {}, which we kept.",
}
_PLAIN_SANDWICH = "Standard errors are cluster-robust, with the number of groups less one as degrees of freedom."
_CORRELATIONS = {"ar1": "first-order autoregressive", "toeplitz": "Toeplitz", "antedependence": "ante-dependence"}
_CORRELATIONS |= {"gaussian": "Gaussian spatial", "exponential": "exponential spatial"}


def methods_paragraph(fit: Fit) -> tuple[str, list[str]]:
    """The text, and the references that it cites."""
    problem = fit.problem
    sentences = [
        f"We fitted a {_kind(fit)} for {problem.names.response} to {_data(fit)}, with {_model(fit)}.",
        f"It was estimated with robustlmm_py {__version__}, by {_estimator(fit)}.",
    ]
    if problem.measured is not None:
        source = "estimated" if fit.record.power else "chosen"
        sentences.append(f"The response had the {source} power {power_limits(fit)[0]:.2f} (Box and Cox, 1964).")
    if problem.n_dropped:
        sentences.insert(1, f"Rows with a missing value ({problem.n_dropped:,}) were left out.")
    if not fit.method.is_classical:
        rows = rows_set_aside(fit)
        sentences.append(f"Of the observations, {rows.sum():,} ({rows.mean():.1%}) were set aside.")
    if differing_coefficients(fit).size or diagnosis_of(fit).beta is not None:
        sentences.append(_OTHER_ANSWERS[diagnosis_of(fit).beta is None].format(_CAUSES[diagnosis_of(fit).cause]))
    sentences.append(_ERRORS.get(fit.record.errors.cov_type, _PLAIN_SANDWICH))
    if not fit.record.convergence.converged:
        sentences.append("The fit did not converge.")
    text = " ".join(sentences)
    return text, [reference for citation, reference in _REFERENCES.items() if citation in text]


def _kind(fit: Fit) -> str:
    if fit.observation.is_gaussian:
        return (
            "meta-analytic model with known variances" if fit.observation.has_known_variances else "linear mixed model"
        )
    if isinstance(fit.observation, Censored):
        return f"linear mixed model with {np.count_nonzero(~np.asarray(fit.observation.is_exact)):,} censored values"
    return f"generalised linear mixed model ({fit.family.name}, {fit.family.link} link)"


def _estimator(fit: Fit) -> str:
    if fit.record.family is None or (fit.observation.is_gaussian and fit.method.is_classical):
        return _ESTIMATORS[fit.options.estimator]
    points = fit.record.family.points
    integral = "Laplace's approximation" if points == 1 else f"adaptive Gauss-Hermite quadrature on {points} points"
    integral = "exact integration" if fit.observation.is_gaussian else integral
    if fit.method.is_classical:
        return f"maximum likelihood, with {integral}"
    judge = " under a wider model than the one reported" if fit.is_judged_widely else ""
    return (
        "the package's adaptive estimator, which weights each observation and each group in the likelihood by its "
        f"probability of not being an outlier{judge}, with {integral}"
    )


def _data(fit: Fit) -> str:
    problem = fit.problem
    if problem.is_one_field:
        return f"{len(problem.y):,} {'points of one field' if fit.observation.is_linear else 'observations'}"
    levels = [f"{len(labels):,} levels of {name}" for name, (_, labels) in problem.groupings.items()]
    return f"{len(problem.y):,} observations in {joined(levels)}"


def _model(fit: Fit) -> str:
    names = fit.problem.names
    smooths = list(dict.fromkeys(smooth.term for smooth in fit.problem.smooths))
    fixed = [name for name in names.terms if name not in ("Intercept", *smooths)]
    if len(fixed) > 12:
        fixed = [*fixed[:10], f"{len(fixed) - 10} other terms"]
    parts = [f"fixed effects of {joined(fixed)}" if fixed else "a fixed intercept"]
    parts += [f"the penalised cubic spline {name}" for name in smooths]
    for built, term in fit.problem.named_terms:
        if isinstance(built, Related):
            parts.append(f"a random intercept for {term.grouping}, correlated by its {built.relations.kind}")
        elif built.is_linked:
            parts.append(f"the latent process {term.grouping}")
        elif term.columns == ("Intercept",):
            parts.append(f"a random intercept for {term.grouping}")
        else:
            parts.append(f"random effects ({', '.join(term.columns[:12])}) for {term.grouping}")
    parts += _beside_the_terms(fit)
    return "; ".join(parts[:-1]) + f"; and {parts[-1]}" if len(parts) > 2 else ", and ".join(parts)


def _beside_the_terms(fit: Fit) -> list[str]:
    residual = fit.problem.structure.residual
    parts = []
    arguments = {} if fit.problem.recipe is None else fit.problem.recipe.arguments
    if residual.correlation is not None:
        kind = _CORRELATIONS.get(residual.correlation.name, residual.correlation.name)
        by = f" for each level of {arguments['correlation_by']}" if arguments.get("correlation_by") else ""
        parts.append(f"{'an' if kind[0] in 'aeiou' else 'a'} {kind} residual correlation{by}")
    if arguments.get("scale_formula"):
        what = "residual variance" if fit.observation.has_scale else "dispersion"
        parts.append(f"a {what} that is log-linear in {arguments['scale_formula'].lstrip('~ ')}")
    if zeros := ResponseArguments(**arguments.get("response", {})).zero_formula:
        parts.append(f"the formula {zeros.strip()} for the logit of a zero")
    if fit.problem.prior is not None:
        parts.append(f"a Gaussian prior of deviation {fit.problem.prior:g} on the standardised coefficients")
    if residual.weights is not None and not fit.observation.has_known_variances:
        parts.append("known precision weights")
    if fit.problem.offset is not None and np.any(fit.problem.offset):
        parts.append("an offset")
    return parts
