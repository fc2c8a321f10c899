"""Reaction times of 39 people, some far steadier than others."""

from robustlmm_py import ctau, datasets

fit = ctau.mixedlm("rt ~ task*stimulus + (stimulus | id)", datasets.load("lexical")).fit("adaptive")
print(fit.summary())
print(fit.sensitivity())
