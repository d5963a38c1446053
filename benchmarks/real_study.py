"""``mne-peb study`` on twenty real subjects' N170: faces against cars, at 110 to 150 ms."""

import functools
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from mne.minimum_norm import apply_inverse, make_inverse_operator

from mne_peb import (
    FsaverageMorph,
    Study,
    cluster_test,
    estimate_noise,
    prepare_study,
    template_head,
)
from mne_peb.pipeline._cli import main as command

from .common import QUICK, data, in_new_process, seeds, show, timed, yardstick

PAIR = ["Faces", "Cars"]
WINDOW = dict(tmin=0.11, tmax=0.15)
FLAGS = "--template --difference Faces Cars --tmin 0.11 --tmax 0.15".split()
BEST = ["p", "mni_x", "mni_y", "mni_z", "region", "n_vertices"]


def files():
    return {path.name[4:6]: path for path in sorted(data("derived/n170").glob("*.fif"))}


@functools.cache
def study():
    return prepare_study(files())


def halves():
    names = list(files())
    return dict(all=names, odd=names[::2], even=names[1::2])


def dspm_maps():
    """Give each subject's difference of dSPM's magnitudes, and its signed difference."""
    found, forward = {}, None
    for name, path in files().items():
        evokeds = mne.read_evokeds(path, PAIR, baseline=(None, 0))
        for each in evokeds:
            each.set_eeg_reference(projection=True)
        if forward is None:
            forward = template_head(evokeds[0].info).make_forward()
            morph = FsaverageMorph(forward["src"])
        operator = make_inverse_operator(
            evokeds[0].info, forward, estimate_noise(evokeds)
        )
        found[name] = {}
        for kind, orientation in ("magnitudes", None), ("signed", "normal"):
            first, second = (
                apply_inverse(
                    each.copy().crop(**WINDOW), operator, pick_ori=orientation
                )
                for each in evokeds
            )
            found[name][kind] = morph.apply((first - second).mean())
    return found


def summary(clusters):
    best = clusters[BEST].iloc[0] if len(clusters) else {}
    return dict(best, significant=int(np.sum(clusters["p"] < 0.05)))


def findings():
    rows, theirs = [], dspm_maps()
    for part, names in halves().items():
        result = study().only(names).test(PAIR, **WINDOW)
        sides = result.hemispheres["p"].min()
        rows.append(dict(part=part, of="ours", **summary(result.clusters), sides=sides))
        for kind in "magnitudes", "signed":
            test = cluster_test([theirs[name][kind] for name in names], rng=0)
            rows.append(dict(part=part, of=f"dSPM, {kind}", **summary(test.clusters)))
    before = study().test(PAIR, tmin=-0.15, tmax=-0.11)
    rows.append(dict(part="before zero", of="ours", **summary(before.clusters)))
    show("The best cluster", rows)
    for part, names in halves().items():
        sources = study().only(names).difference_sources(PAIR, **WINDOW)
        show(f"Sources of the difference: {part}", sources)


def swapped(seed):
    """Tell whether anything is found once some subjects' labels have been swapped."""
    rng = np.random.default_rng(seed)
    subjects = {
        name: replace(each, conditions=[*rng.permutation(PAIR), *each.conditions[2:]])
        for name, each in study().subjects.items()
    }
    result = Study(subjects, study().table).test(
        PAIR, **WINDOW, n_permutations=200, rng=rng
    )
    tables = "clusters", "regions", "hemispheres"
    return {name: (getattr(result, name)["p"] <= 0.05).any() for name in tables}


def run_command(n_copies):
    """Give the command's yardsticks and MB a subject, on some copies of the subjects."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, out = Path(scratch, "in"), Path(scratch, "out")
        folder.mkdir()
        for copy in range(n_copies):
            for name, path in files().items():
                (folder / f"sub-{copy}{name}-ave.fif").symlink_to(path)
        words = ["study", str(folder), *FLAGS, "--out", str(out)]
        seconds, code = timed(lambda: command(words))
        assert code == 0
        size = sum(path.stat().st_size for path in out.rglob("*") if path.is_file())
    count = n_copies * len(files())
    return dict(subjects=count, yardsticks=seconds / yardstick(), MB=size / count / 1e6)


def main():
    with warnings.catch_warnings(action="ignore"):
        findings()
        runs = pd.DataFrame([swapped(seed) for seed in seeds(200)])
    show("False findings with swapped labels", [runs.mean()])
    costs = [in_new_process(run_command, n) for n in ([1] if QUICK else [1, 10])]
    show("The command, with its report", [dict(row, GB=peak) for row, peak in costs])


if __name__ == "__main__":
    main()
