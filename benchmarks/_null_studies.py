"""Studies in which nothing differs but the design: sizes, trials, durations and noise.

Each subject gets one of the heads of ``_subjects.py`` at random, with its magnetometers and
a coarse mesh, which keeps thousands of studies quick.
"""

import functools

import mne
import numpy as np

from mne_peb import PEBInverse, StateSequence
from mne_peb.simulation._lifelike import slow_noise

from . import _subjects

SFREQ = 100.0
TIMES = np.arange(-15, 26) / SFREQ
ALPHA_BAND = 8, 13
WEIGHTS = dict(a=1, b=-1)


@functools.cache
def _sensors():
    """Give the header, its rows among all MEG channels, and the noise with its root."""
    whole = _subjects.average(0, 1, np.random.default_rng(0))
    rows = mne.pick_types(whole.info, meg="mag")
    info = whole.pick("mag").decimate(2, verbose="error").info
    noise_cov = _subjects.noise_cov(0).copy().pick_channels(info.ch_names)
    values, vectors = np.linalg.eigh(noise_cov.data)
    return info, rows, noise_cov, vectors * np.sqrt(np.maximum(values, 0))


@functools.cache
def _head(index):
    """Give a subject, and its forward as every fit will read it."""
    own = _subjects.subject(index, "ico3")
    forward = own.forward.copy().pick_channels(_sensors()[0].ch_names)
    return own, mne.convert_forward_solution(forward, force_fixed=True)


class Subject:
    """One subject of a study, whose sources lie near the group's places."""

    def __init__(self, places, rng, noise=1.0):
        self.own, self.forward = _head(rng.integers(_subjects.N_HEADS))
        self.info, rows, self.noise_cov, root = _sensors()
        points = _subjects.own_points(self.own, places, rng)
        self.gain = self.own.gain[rows][:, points] * rng.uniform(0.7, 1.3, len(places))
        self.root = root * noise * rng.uniform(0.9, 1.1)
        self.rng = rng

    def _noise(self, n_times):
        return slow_noise(self.root, n_times, SFREQ, self.rng)

    def _alpha(self, n_times):
        """Give the field of 20 nAm of alpha at each place."""
        waves = self.rng.standard_normal((self.gain.shape[1], n_times))
        spectra = np.fft.rfft(waves)
        spectra *= np.exp(-0.5 * (np.fft.rfftfreq(n_times, 1 / SFREQ) - 10) ** 2)
        waves = np.fft.irfft(spectra, n_times)
        return self.gain @ waves * 20e-9 / waves.std()

    def evoked(self, waves, n_trials, name, noise=1.0):
        data = self.gain @ waves + noise * self._noise(len(TIMES)) / np.sqrt(n_trials)
        return mne.EvokedArray(
            data, self.info, TIMES[0], name, n_trials, baseline=(None, 0)
        )

    def epochs(self, waves, counts):
        """Cut trials of "a" and "b", in a random order, from ongoing activity."""
        n_times = sum(counts) * len(TIMES)
        ongoing = self._noise(n_times) + self._alpha(n_times)
        data = np.array(np.hsplit(ongoing, sum(counts))) + self.gain @ waves
        codes = self.rng.permutation(np.repeat([1, 2], counts))
        events = np.c_[np.arange(len(codes)) * len(TIMES), 0 * codes, codes]
        return mne.EpochsArray(
            data, self.info, events, TIMES[0], dict(a=1, b=2), baseline=(None, 0)
        )

    def raw(self, seconds, blocks=None):
        n_times = round(seconds * SFREQ)
        raw = mne.io.RawArray(self._noise(n_times) + self._alpha(n_times), self.info)
        if blocks is None:
            return raw
        starts = np.arange(0, seconds, sum(blocks))
        onsets = np.c_[starts, starts + blocks[0]].ravel()
        durations = np.tile(blocks, len(starts))
        return raw.set_annotations(
            mne.Annotations(onsets, durations, ["a", "b"] * len(starts))
        )

    def map(self, data, weights, measure="evoked"):
        """Give the map on fsaverage that a study's test takes."""
        settings = dict(band=ALPHA_BAND) if measure == "total" else dict(tmin=0)
        inverse = PEBInverse(self.forward, self.noise_cov, **settings).fit(data)
        stc = inverse.strength_contrast(data, weights, measure=measure, window=0.1)
        return self.own.morph.apply(stc)


def draw_waves(rng, count):
    lags = TIMES - rng.uniform(0.08, 0.2, (count, 1))
    waves = np.exp(-0.5 * (lags / 0.03) ** 2) * np.cos(2 * np.pi * 8 * lags)
    return waves * rng.uniform(10e-9, 30e-9, (count, 1))


def state_table(rng, seconds, blocks=None, epoch=None, rare=False):
    """Give one subject's table of four states, which live for about 100 ms.

    The visits' lengths are gamma-distributed, so this is no Markov chain. Subjects differ
    in their lifetimes and in their states' shares. ``rare`` leaves one state about 2%.
    """
    n_times = round(seconds * SFREQ)
    shares = rng.dirichlet(np.array([1, 1, 1, 0.06 if rare else 1]) * 40)
    means = 8 * rng.lognormal(0, 0.15, 4)
    visits = rng.choice(4, n_times, p=shares)
    lengths = np.ceil(rng.gamma(2, means[visits] / 2)).astype(int)
    labels = np.repeat(visits, lengths)[100 : 100 + n_times]
    if epoch is not None:
        labels = labels.reshape(-1, round(epoch * SFREQ))
    states = StateSequence(labels, SFREQ, n_states=4)
    if blocks is None:
        return states.to_data_frame()
    in_first = np.arange(n_times) / SFREQ % sum(blocks) < blocks[0]
    return states.to_data_frame(dict(a=in_first, b=~in_first))
