"""Calls of barn owl chicks in 27 nests. Many counts are zero, and none is known to be wrong."""

from robustlmm_py import ctau, datasets

formula = "SiblingNegotiation ~ FoodTreatment + SexParent + (1 | Nest)"
arguments = {"data": datasets.load("owls"), "family": "negative-binomial", "exposure": "BroodSize"}
fit = ctau.mixedlm(formula, **arguments).fit()
print(fit.summary())
print(fit.marginal_effects("FoodTreatment"))

# The summary advises extra zeros.
wider = ctau.mixedlm(formula, zero_inflation=True, **arguments).fit()
print(ctau.compare({"negative binomial": fit, "with extra zeros": wider}))
