"""The report of one fit, section by section."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._arrays import Floats
from .._progress import progress_bar
from ..diagnostics.checks import Check
from ..diagnostics.explained_variance import r_squared
from ..diagnostics.outliers import Outliers
from ..diagnostics.sensitivity import Sensitivity
from ..diagnostics.verdict import other_answer, what_to_add
from ..display.formats import Page
from ..display.frames import ResultTable
from ..exceptions import RobustLMMError
from ..hypotheses.anova import anova
from ..plots.coefficients import coefficient_plot
from ..plots.outlier_map import plot_outliers
from ..plots.residuals import plot_diagnostics
from ..results.fit import Fit
from ..results.noise import set_aside_in_words
from ..results.notes import notes_on
from ..results.tables import parameter_table
from . import page
from .methods import methods_paragraph
from .summary import facts_of, model_title, summarise

_OUTLIERS_SHOWN = 12
_GROUPS_MAPPED = 25
_ARGUMENTS_SHOWN = ("formula", "re_formula", "vc_formula", "scale_formula")


def whole_report(fit: Fit, outliers: Outliers, weights: Floats, progress: bool | None) -> page.HtmlReport:
    writer = _Sections(fit, outliers, weights)
    parts: dict[str, Callable[[], str]] = {
        "Model": writer.model,
        "Coefficients": writer.coefficients,
        "ANOVA": writer.anova,
        "Sensitivity": writer.sensitivity,
        "Checks": writer.checks,
        "Outliers": writer.outliers,
        "Diagnostics": writer.diagnostics,
        "Methods": writer.methods,
    }
    sections = {}
    with progress_bar(progress, "report", len(parts)) as tick, warnings.catch_warnings():
        # The page has the labels as text too, so a glyph that the figures' font lacks loses nothing.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for name, write in parts.items():
            tick(name.lower())
            try:
                sections[name] = write()
            except RobustLMMError as error:
                sections[name] = page.paragraph(f"This part could not be made. {error}", "warning")
            tick()
    opening = "\n".join(page.paragraph(note.text, "warning") for note in notes_on(fit) if note.category)
    for finding in (what_to_add(fit), other_answer(fit)):
        if finding:
            opening += "\n" + page.paragraph(finding, "lead")
    text, references = methods_paragraph(fit)
    title = f"{model_title(fit).capitalize()} for {fit.problem.names.response}"
    return page.HtmlReport(title, opening, sections, "\n\n".join([text, *references]))


class _Sections:
    """Each method gives the HTML of one section."""

    def __init__(self, fit: Fit, outliers: Outliers, weights: Floats) -> None:
        self._fit = fit
        self._outliers = outliers
        self._weights = weights

    @cached_property
    def _summary(self) -> Page:
        return summarise(self._fit, None, None, None, None, 0.05, [])._page()

    def model(self) -> str:
        recipe = self._fit.problem.recipe
        facts = {}
        for name in _ARGUMENTS_SHOWN:
            if recipe is not None and recipe.arguments.get(name):
                facts["Formula" if name == "formula" else name] = str(recipe.arguments[name])
        facts |= facts_of(self._fit, None)
        shares = r_squared(self._fit)
        marginal, conditional = shares
        facts["R²"] = f"{marginal:.2f} for the fixed effects, {conditional:.2f} with the random effects"
        return page.facts(facts) + "".join(page.paragraph(note, "note") for note in getattr(shares, "notes", ()))

    def coefficients(self) -> str:
        fit = self._fit
        _, fixed, *variances = self._summary.grids
        warned = [note.text for note in notes_on(fit) if note.category]
        estimates = {fit.method.title: parameter_table(fit).iloc[: len(fit.record.beta)]}
        parts = [
            page.picture(lambda: coefficient_plot(estimates, None), "The fixed effects with their 95% intervals"),
            page.tables(Page("Fixed effects", [fixed], [])),
            page.tables(Page("Variances", variances, [note for note in self._summary.notes if note not in warned])),
        ]
        return "\n".join(parts)

    def anova(self) -> str:
        table = anova(self._fit, 3)
        return page.tables(table._page()) if len(table) else page.paragraph("The model has no term to test.")

    def sensitivity(self) -> str:
        found = Sensitivity(self._fit, False)
        parts = [
            page.paragraph(found.text, "lead"),
            page.picture(found.plot, "The fixed effects under the robust fit and under the classical one"),
            page.tables(found.table._page()),
        ]
        if len(found.culprits):
            parts.append(page.tables(found.culprits._page()))
        return "\n".join(parts)

    def checks(self) -> str:
        table = Check(self._fit).table
        advice = list(table.loc[table["flagged"], "advice"])
        findings = page.items(advice) if advice else page.paragraph("No check finds a fault in the model.")
        return findings + page.tables(ResultTable.of(table[["pvalue", "flagged"]], "", table.notes)._page())

    def outliers(self) -> str:
        outliers = self._outliers
        cells = outliers.cells
        levels = outliers.levels
        text = (
            f"Tests at the {outliers.level:g} level flag values by themselves or given the rest of their group. The "
            f"farthest follow. Levels that are flagged as a whole: {len(levels):,}."
        )
        if not len(cells):
            text = f"Tests at the {outliers.level:g} level flag no value, and {len(levels):,} levels as a whole."
        parts = [page.paragraph(text)]
        if self._fit.method.is_classical:
            parts.append(page.paragraph("This fit is not robust, so outliers can hide each other.", "note"))
        else:
            parts.insert(0, page.paragraph(set_aside_in_words(self._fit)))
        if len(cells):
            distance = np.maximum(cells["distance"], cells["conditional_resid"] ** 2).to_numpy()
            worst = cells.iloc[np.argsort(-distance, kind="stable")[:_OUTLIERS_SHOWN]]
            columns = [name for name in ("group", "time", "value", "fitted", "conditional_resid") if name in worst]
            note = "conditional_resid is the distance from what the rest of the group predicts, in standard deviations."
            shown = worst[columns].rename_axis("row") if worst.index.names == [None] else worst[columns]
            parts.append(page.tables(ResultTable.of(shown, "The farthest values", [note])._page()))
        if len(levels):
            worst = levels.sort_values("pvalue", kind="stable").head(_OUTLIERS_SHOWN).set_index(["factor", "level"])
            parts.append(page.tables(ResultTable.of(worst, "The farthest levels")._page()))
        parts.append(page.picture(lambda: plot_outliers(self._fit, outliers, _GROUPS_MAPPED), "A map of the residuals"))
        return "\n".join(parts)

    def diagnostics(self) -> str:
        description = "Residuals against fitted values, normal quantile plots, and robustness weights"
        return page.picture(lambda: plot_diagnostics(self._fit, self._outliers, self._weights), description)

    def methods(self) -> str:
        text, references = methods_paragraph(self._fit)
        return page.paragraph(text) + page.items(references)
