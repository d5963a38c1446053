"""Lifelike responses from the ``lifelike.py`` beside the data folder, and in real noise."""

import functools
import importlib.util
import sys

import mne
import numpy as np

from .common import data

PATH = data("../lifelike.py")
_spec = importlib.util.spec_from_file_location("lifelike", PATH)
lifelike = sys.modules["lifelike"] = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(lifelike)


@functools.cache
def _real_baselines():
    """Give the pre-stimulus spans of the five real averages, as if of 80 trials each."""
    evokeds = mne.read_evokeds(data("sample/audvis-ave.fif.gz"))
    evokeds += mne.read_evokeds(data("sample/auditory-ave.fif"))
    evokeds[-1].nave = 55  # its header says 1
    spans = []
    for evoked in evokeds:
        evoked.pick(lifelike.info("meg").ch_names).crop(None, 0)
        evoked.apply_baseline((None, None)).resample(lifelike.SFREQ)
        spans.append(evoked.data * np.sqrt(evoked.nave / lifelike.N_TRIALS))
    return spans


def in_real_noise(kind, seed):
    """Add a lifelike signal to one of those spans. The noise covariance is the real one."""
    noise = _real_baselines()[seed % 5]
    rng = np.random.default_rng([seed, lifelike.KINDS.index(kind)])
    times = 0.04 + np.arange(noise.shape[1]) / lifelike.SFREQ
    field, centres, waves = lifelike.make_signal(kind, rng, "meg", seed % 2, times)
    evoked = mne.EvokedArray(
        field + noise, lifelike.info("meg"), nave=lifelike.N_TRIALS
    )
    cov = mne.read_cov(data("sample/baseline-cov.fif")).pick_channels(evoked.ch_names)
    cov["projs"] = evoked.info["projs"]
    return lifelike.Case(evoked.apply_proj(), cov, centres, waves)


@functools.lru_cache(1)
def case_and_forward(setting, kind, seed):
    """Give a case of "meg", "eeg" or "real noise", and the forward to invert it with."""
    if setting == "real noise":
        return in_real_noise(kind, seed), lifelike.forward("meg")
    return lifelike.make_case(kind, seed, setting), lifelike.forward(setting)


def score(stc, forward, case):
    """Give an estimate's error and spread, in mm."""
    power = lifelike.power_map(stc, forward)
    return lifelike.score(power, lifelike.positions(forward), case.centres)
