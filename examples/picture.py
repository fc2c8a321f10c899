"""The README's picture: two mistyped values among 180, and the mean line by REML and by the default estimator."""

import sys

import matplotlib.pyplot as plt
import pandas as pd

from robustlmm_py import ctau, datasets

FORMULA = "Reaction ~ Days + (Days | Subject)"
clean = datasets.load("sleepstudy")
data = clean.copy()
slips = [28, 109]
data.loc[slips, "Reaction"] *= 10
days = pd.DataFrame({"Days": range(10)})

figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
for ax, estimator, title, colour in zip(
    axes, ("reml", "composite-tau"), ("REML, as in lme4", "robustlmm_py's default"), ("#d55e00", "#0072b2"), strict=True
):
    fit = ctau.mixedlm(FORMULA, data).fit(estimator)
    line = fit.get_prediction(days).summary_frame()
    ax.plot(data["Days"], data["Reaction"], ".", color="0.65", markersize=4)
    ax.fill_between(days["Days"], line["mean_ci_lower"], line["mean_ci_upper"], color=colour, alpha=0.2, linewidth=0)
    ax.plot(days["Days"], line["mean"], color=colour, linewidth=2, label="fit, with its 95% interval")
    ax.plot(days["Days"], ctau.mixedlm(FORMULA, clean).fit("reml").predict(days), "k--", label="REML before the slips")
    ax.plot(data["Days"][slips], [625, 625], "k^", label="two values typed ten times too large")
    slope = f"{fit.params['Days']:.1f} ± {fit.bse['Days']:.1f} ms a day"
    ax.set(title=f"{title}: {slope}", xlabel="Days of short sleep", ylim=(100, 640))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="upper left", frameon=False)
axes[0].set_ylabel("Reaction time (ms)")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "picture.png", dpi=110)
