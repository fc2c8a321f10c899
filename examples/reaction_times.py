"""Reaction times of 39 people: skewed, and far steadier in some than in others."""

from robustlmm_py import ctau, datasets

data = datasets.load("lexical").eval("ms = 1000 * rt")
fit = ctau.mixedlm("ms ~ task*stimulus + (stimulus | id)", data, boxcox="auto").fit("adaptive")
print(fit.summary())
print(fit.marginal_effects("stimulus", by="task"))
