"""Socialisation scores of 155 children with autism, missed visits included."""

from robustlmm_py import ctau, datasets

fit = ctau.mixedlm("vsae ~ age*sicdegp", datasets.load("autism"), groups="childid", re_formula="~age").fit()
print(fit.summary())
print(fit.outliers().summary())
