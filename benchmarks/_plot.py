"""The manual's plot of every method's errors."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

TITLES = {
    "meg": "Simulated MEG",
    "eeg": "Simulated EEG",
    "real noise": "Simulated, in real MEG noise",
    "real": "Three real MEG responses",
}
OURS = ["auto", "ebb"]
THEIRS = ["gamma_map", "TRAP-MUSIC", "mixed_norm", "dSPM", "LCMV", "eLORETA"]


def draw_errors(table, path):
    """Draw a dot for each case and a bar at the median, in a panel for each setting."""
    figure, axes = plt.subplots(
        2, 2, figsize=(8, 5.6), sharex=True, sharey=True, layout="constrained"
    )
    methods = [*OURS, *THEIRS]
    rng = np.random.default_rng(0)
    for ax, (setting, title) in zip(axes.flat, TITLES.items(), strict=True):
        errors = table[table["setting"] == setting].groupby("method")["error"]
        for row, method in enumerate(methods):
            values = errors.get_group(method)
            heights = row + rng.uniform(-0.22, 0.22, len(values))
            colour = "tab:red" if method in OURS else "tab:blue"
            ax.scatter(values, heights, 14, colour, alpha=0.45, linewidths=0)
            ax.vlines(values.median(), row - 0.38, row + 0.38, "black")
        ax.set(title=title, xscale="log")
    ticks = [1, 2, 5, 10, 20, 50, 100]
    ax.set_xticks(ticks, ticks)
    ax.set_yticks(range(len(methods)), methods)
    ax.invert_yaxis()
    figure.supxlabel(
        "Error (mm). Red: mne-peb. Blue: MNE. Bars: medians.", size="medium"
    )
    figure.savefig(path, dpi=100)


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
    ax.legend(loc="upper left")
    figure.savefig(path, dpi=110)
