"""The manual's plot of the probabilities' calibration."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats


def draw_calibration(curves, path):
    """Draw how often rows are true against their probability, with 95% intervals."""
    figure, ax = plt.subplots(figsize=(4.6, 4), layout="constrained")
    ax.plot([0, 1], [0, 1], color="0.7")
    for given, curve in curves.items():
        counts = zip(
            (curve["true"] * curve["rows"]).round(), curve["rows"], strict=True
        )
        ends = np.array([stats.binomtest(int(k), n).proportion_ci() for k, n in counts])
        errors = np.abs(ends.T - curve["true"].to_numpy())
        ax.errorbar(
            curve["stated"],
            curve["true"],
            errors,
            marker="o",
            capsize=3,
            label=f"Given the {given}",
        )
    ax.set(xlabel="A row's probability", ylabel="Share of rows that are true")
    figure.legend(loc="outside upper center", ncols=2)
    figure.savefig(path, dpi=110)
