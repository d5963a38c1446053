"""Rest with a known answer, on the cortex and in the background of ``trials.py``.

The sources are patches on a finer mesh than the inverted one, in another conductor, with
the head 3 mm off. The background is 500 patches of 1/f activity, twelve of posterior alpha
and the sensors' noise, at the level of a real recording.
"""

import functools

import mne
import numpy as np
import pandas as pd
from scipy import fft
from scipy.spatial.distance import cdist

from mne_peb import Atlas, StateSequence

from ._cases import lifelike
from ._responses import trials
from .common import data

SFREQ = lifelike.SFREQ
SUBJECT = trials.Subject()
# The root mean square of a rhythm's moment, and its patch's area.
MOMENT = 15e-9
AREA = 3e-4
DURATION = 120
FREQUENCIES = 6, 11, 17, 23  # of the states
FLOORS = dict(grad=2.5e-12, mag=3e-14, eeg=0.8e-6)


@functools.cache
def atlas(sensors):
    return Atlas.from_subject(trials.forward(sensors), data("individual"))


@functools.cache
def _true_regions(sensors):
    """Give the region of each true source: that of the nearest inverted one."""
    names = np.full(trials.forward(sensors)["nsource"], "", object)
    for name, indices in atlas(sensors).regions.items():
        names[indices] = name
    points = trials._cortex(sensors, SUBJECT)[1]
    inverted = lifelike.positions(trials.forward(sensors))
    return names[lifelike.KDTree(inverted).query(points)[1]]


def noise(amplitudes, count, n_times, rng, analytic=False):
    """Draw signals of unit variance, from a function of frequency."""
    frequencies = fft.rfftfreq(n_times, 1 / SFREQ)
    shape = amplitudes(frequencies) * ((frequencies > 0) & (frequencies <= 40))
    white = rng.standard_normal((count, 2 * len(frequencies)), np.float32)
    spectra = white.view(np.complex64) * shape.astype(np.float32)
    series = fft.ifft(spectra, n_times) if analytic else fft.irfft(spectra, n_times)
    return series / series.real.std(axis=1, keepdims=True)


def peak_at(centres, width=1.0):
    return lambda f: np.exp(-0.5 * ((f - np.reshape(centres, (-1, 1))) / width) ** 2)


def background(sensors, n_times, rng):
    gain, points = trials._background_gain(sensors, SUBJECT)
    slopes = rng.uniform(0.4, 0.9, (len(points), 1))
    slow = noise(lambda f: np.maximum(f, 0.7) ** -slopes, len(points), n_times, rng)
    slow = (gain * rng.lognormal(0, 0.5, len(points))) @ slow
    back = rng.choice(np.argsort(points[:, 1])[:80], 12, replace=False)
    alpha = noise(peak_at(rng.normal(10, 0.7, 12)), 12, n_times, rng)
    alpha = gain[:, back] @ (alpha * envelopes(12, n_times, rng))
    info = lifelike.info(sensors)
    cov = mne.read_cov(data("sample/baseline-cov.fif"))
    real = np.sqrt(np.diag(cov.pick_channels(info.ch_names, ordered=True).data))
    types = np.array(info.get_channel_types())
    judged = types == ("eeg" if sensors == "eeg" else "grad")
    level = np.median(real[judged])
    brain = level * (
        0.75 * slow / slow[judged].std() + 0.45 * alpha / alpha[judged].std()
    )
    floors = np.array([FLOORS[kind] for kind in types])[:, None]
    return brain + floors * noise(np.ones_like, len(types), n_times, rng)


def sensor_noise(sensors):
    """Give the covariance of the sensors' own noise, as an empty room would show it."""
    info = lifelike.info(sensors)
    floors = np.array([FLOORS[kind] for kind in info.get_channel_types()])
    return mne.Covariance(floors**2, info.ch_names, [], info["projs"], 10**5)


def envelopes(count, n_times, rng):
    """Draw log-normal envelopes that change within about a second."""
    found = np.exp(0.5 * noise(peak_at(0, 0.4), count, n_times, rng))
    return found / np.sqrt(np.mean(found**2, axis=1, keepdims=True))


def draw_sources(sensors, count, rng):
    """Give the fields of patches 35 mm or more apart, their regions and centres."""
    cortex, regions = trials._cortex(sensors, SUBJECT), _true_regions(sensors)
    gain, points = cortex[:2]
    strength = np.linalg.norm(gain / gain.std(axis=1, keepdims=True), axis=0)
    is_free = (strength > np.quantile(strength, 0.25)) & (regions != "")
    centres = []
    for _ in range(count):
        centres.append(rng.choice(np.flatnonzero(is_free)))
        is_free &= cdist(points, points[centres[-1:]])[:, 0] > 0.035
        is_free &= regions != regions[centres[-1]]
    patches = [trials._patch(cortex, centre, AREA) for centre in centres]
    fields = np.transpose([gain[:, patch].mean(axis=1) for patch in patches])
    return fields, [regions[patch] for patch in patches], points[centres]


def as_raw(values, sensors):
    return mne.io.RawArray(values, lifelike.info(sensors)).apply_proj()


def coupled_rest(seed, sensors, n_pairs, duration=DURATION):
    """Give six bursting alpha sources, and the regions of those that are coupled.

    A coupled pair shares its envelope and half of its signal's power, with a lag.
    """
    rng = np.random.default_rng([seed, n_pairs])
    n_times = round(duration * SFREQ)
    fields, regions, _ = draw_sources(sensors, 6, rng)
    centres = np.repeat(rng.uniform(9, 12, 3), 2)
    carriers = noise(peak_at(centres), 6, n_times, rng, analytic=True)
    sizes = envelopes(6, n_times, rng)
    for first in range(0, 2 * n_pairs, 2):
        turn = np.exp(1j * np.pi * rng.uniform(0.25, 0.75))
        carriers[first + 1] = (carriers[first + 1] + turn * carriers[first]) / np.sqrt(
            2
        )
        sizes[first + 1] = sizes[first]
    values = background(sensors, n_times, rng) + fields @ (
        MOMENT * sizes * carriers.real
    )
    pairs = [
        frozenset(own[0] for own in regions[first : first + 2])
        for first in range(0, 2 * n_pairs, 2)
    ]
    return as_raw(values, sensors), pairs


def draw_states(n_states, n_times, rng, lifetime=0.3):
    steps = np.cumsum(rng.integers(1, n_states, n_times)) % n_states
    lengths = np.ceil(rng.gamma(4, lifetime * SFREQ / 4, n_times)).astype(int)
    needed = np.searchsorted(np.cumsum(lengths), n_times) + 1
    return np.repeat(steps[:needed], lengths[:needed])[:n_times]


def switching_rest(seed, sensors, frequencies=FREQUENCIES, duration=DURATION):
    """Give states that each have three sources at one frequency.

    Also give how many of each state's sources lie in each region, in shares of their
    patches.
    """
    rng = np.random.default_rng([seed, 9])
    n_times = round(duration * SFREQ)
    fields, regions, _ = draw_sources(sensors, 3 * len(frequencies), rng)
    labels = draw_states(len(frequencies), n_times, rng)
    owners = np.repeat(np.arange(len(frequencies)), 3)
    waves = noise(peak_at(np.repeat(frequencies, 3)), len(owners), n_times, rng)
    currents = 2 * MOMENT * waves * (labels == owners[:, None])
    raw = as_raw(background(sensors, n_times, rng) + fields @ currents, sensors)
    shares = pd.DataFrame(
        pd.Series(own).value_counts(normalize=True) for own in regions
    )
    return raw, StateSequence(labels, SFREQ), shares.groupby(owners).sum().T


def switching_interferers(seed, sensors, n_states=6, n_each=15, duration=DURATION):
    """Give a steady beta source, among interferers of which each state has its own.

    Also give the states, the source's wave and its centre.
    """
    rng = np.random.default_rng([seed, 8])
    n_times = round(duration * SFREQ)
    field, _, centre = draw_sources(sensors, 1, rng)
    wave = MOMENT * noise(peak_at(20, 3), 1, n_times, rng) * envelopes(1, n_times, rng)
    labels = draw_states(n_states, n_times, rng)
    gain = trials._background_gain(sensors, SUBJECT)[0]
    owners = np.repeat(np.arange(n_states), n_each)
    others = noise(peak_at(20, 6), len(owners), n_times, rng) * (
        labels == owners[:, None]
    )
    values = background(sensors, n_times, rng) + field @ wave
    values += gain[:, rng.choice(gain.shape[1], len(owners), False)] @ (MOMENT * others)
    return as_raw(values, sensors), StateSequence(labels, SFREQ), wave[0], centre[0]
