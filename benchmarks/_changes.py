"""Known changes in real EEG and in the MEG background of ``trials.py``, off the mesh."""

import functools
import importlib
import sys
from dataclasses import dataclass

import mne
import numpy as np
from scipy import fft

from mne_peb import localize, template_head
from mne_peb.simulation._lifelike import burst, perturbed

from ._responses import quietly, trials
from .common import data

sys.path.append(str(data("../real.py").parent))
real = importlib.import_module("real")

SUBJECTS = 79, 1, 2
N_TRIALS = 80
# The usual moment of an added source, as a root mean square in A m.
MOMENTS = dict(eeg=25e-9, meg=12e-9)
# The MEG background's own alpha falls after the event, so its band is far from that.
BANDS = dict(eeg=[(8, 13), (15, 30)], meg=[(22, 38)])


@dataclass(frozen=True)
class Scene:
    """Trials of noise, the forward that a method gets, and the true fields and places."""

    epochs: mne.EpochsArray
    forward: mne.Forward
    fields: np.ndarray
    places: np.ndarray

    def fit(self, epochs, **options):
        # The anatomy is the source's own, so the radius gets no template's error.
        return quietly(localize, epochs, self.forward, source_error=0.003, **options)


@functools.cache
def fists(subject):
    return real.fists(subject).filter(1, None)


@functools.cache
def _eeg_model():
    head = template_head(fists(SUBJECTS[0]).info)
    true = perturbed(head, 0.003, np.random.default_rng(0))
    points = head.off_mesh(1000, 0)
    fields = mne.convert_forward_solution(true.make_forward(points), force_fixed=True)
    places = points[0]["rr"][fields["src"][0]["vertno"]]
    places = mne.transforms.apply_trans(head.to_head, places)
    return head.make_forward(), fields["sol"]["data"], places


def sham_epochs(raw, rng, count=N_TRIALS, span=(-1, 1)):
    """Cut trials at random times, none overlapping, and give them random conditions."""
    step = round((span[1] - span[0]) * raw.info["sfreq"]) + 1
    slots = np.arange(step + rng.integers(step), raw.n_times - step, step)
    samples = np.sort(rng.choice(slots, min(count, len(slots)), False))
    codes = rng.permutation(np.arange(len(samples)) % 2 + 1)
    events = np.column_stack([samples + raw.first_samp, 0 * samples, codes])
    baseline = (None, 0) if span[0] < 0 else None
    return mne.Epochs(raw, events, dict(A=1, B=2), *span, baseline, preload=True)


def scene(sensors, seed, span=(-1, 1)):
    rng = np.random.default_rng([seed, 1])
    if sensors == "eeg":
        epochs = sham_epochs(fists(SUBJECTS[seed % 3]), rng, span=span)
        return Scene(epochs, *_eeg_model())
    epochs = trials.make_case("none", seed).epochs
    epochs.events[:, 0] *= 1000
    epochs.events[:, 2] = rng.permutation(np.arange(len(epochs)) % 2 + 1)
    epochs.event_id = dict(A=1, B=2)
    forward = trials.forward("meg")
    gain, points = trials._cortex("meg", trials.Subject())[:2]
    places = mne.transforms.apply_trans(forward["mri_head_t"], points[::10])
    return Scene(epochs, forward, gain[:, ::10], places)


def choose(scene, rng, is_bilateral=False):
    """Give a source that the sensors see, or one at each side."""
    scaled = scene.fields / scene.fields.std(axis=1, keepdims=True)
    strengths = np.linalg.norm(scaled, axis=0)
    seen = np.flatnonzero(strengths > np.quantile(strengths, 0.4))
    if not is_bilateral:
        return [rng.choice(seen)]
    first = rng.choice(seen[scene.places[seen, 0] < -0.025])
    image = scene.places[first] * [-1, 1, 1]
    return [first, seen[np.linalg.norm(scene.places[seen] - image, axis=1).argmin()]]


def with_sources(scene, indices, signals):
    """Add signals (n_trials, n_sources, n_times) in A m."""
    epochs = scene.epochs.copy()
    epochs._data += scene.fields[:, indices] @ signals
    return epochs.apply_baseline(epochs.baseline)


def is_first(epochs):
    return epochs.events[:, 2] == epochs.event_id["A"]


def rhythms(epochs, count, band, rng):
    """Give noise in a band with unit power, whose size varies from trial to trial."""
    n_times, sfreq = len(epochs.times), epochs.info["sfreq"]
    frequencies = fft.rfftfreq(4 * n_times, 1 / sfreq)
    spectra = fft.rfft(rng.standard_normal((len(epochs), count, 4 * n_times)))
    spectra *= (frequencies >= band[0]) & (frequencies <= band[1])
    signals = fft.irfft(spectra)[..., :n_times] * rng.lognormal(
        0, 0.25, (len(epochs), count, 1)
    )
    return signals / signals.std()


def induced_case(sensors, seed, is_difference, is_bilateral):
    """Give a scene, its trials with a change, the options, the sources and the dB."""
    rng = np.random.default_rng([seed, 2, is_difference, is_bilateral])
    own = scene(sensors, seed)
    epochs, band = own.epochs, BANDS[sensors][seed % len(BANDS[sensors])]
    indices = choose(own, rng, is_bilateral)
    change = rng.choice([-1, 1]) * rng.uniform(3, 8)
    is_changed = (epochs.times > 0) * (is_first(epochs) | (not is_difference))[:, None]
    gains = 10 ** (change * (is_changed - 0.5) / 20)
    size = MOMENTS[sensors] * rng.lognormal(0, 0.3)
    signals = size * gains[:, None] * rhythms(epochs, len(indices), band, rng)
    changed = with_sources(own, indices, signals)
    options = dict(measure="induced", band=band)
    if is_difference:
        options.update(difference=("A", "B"))
    else:
        changed.events[:, 2], changed.event_id = 1, dict(A=1)
    return own, changed, options, indices, change


def difference_case(sensors, seed, kind):
    """Give a scene with two sources. The last is larger in A, only there, or alike.

    A has a third as many trials as B. Also give that source, and the difference's peak.
    """
    rng = np.random.default_rng([seed, 3])
    own = scene(sensors, seed, (-0.2, 0.4)) if sensors == "meg" else _many_trials(seed)
    epochs = own.epochs
    epochs.events[:, 2] = 1 + (rng.permutation(len(epochs)) % 4 > 0)
    indices = choose(own, rng) + choose(own, rng)
    waves = np.array([burst(epochs.times - latency) for latency in (0.1, 0.2)])
    waves *= 4 * MOMENTS[sensors] / np.abs(waves).max()
    sizes = rng.lognormal(0, 0.3, (len(epochs), 2))
    factors = dict(larger=(1.75, 0.75), only=(1, 0), alike=(1, 1))[kind]
    sizes[:, 1] *= np.where(is_first(epochs), *factors)
    size = np.subtract(*factors) * np.exp(0.3**2 / 2) * np.abs(waves[1]).max()
    return own, with_sources(own, indices, sizes[..., None] * waves), indices[1:], size


def _many_trials(seed):
    rng = np.random.default_rng([seed, 1])
    return Scene(
        sham_epochs(fists(SUBJECTS[seed % 3]), rng, 160, (-0.2, 0.4)), *_eeg_model()
    )


def steady_case(sensors, seed, is_bilateral):
    """Give a scene, its trials with a frequency and its double, those, and the sources."""
    rng = np.random.default_rng([seed, 4, is_bilateral])
    own = scene(sensors, seed, (0, 2))
    frequencies = rng.uniform(9, 18) * np.array([1, 2])
    indices = choose(own, rng, is_bilateral)
    phases = rng.uniform(0, 2 * np.pi, (len(indices), 2, 1))
    waves = np.cos(2 * np.pi * frequencies[:, None] * own.epochs.times + phases)
    signals = 0.5 * MOMENTS[sensors] * ([1, 0.5] @ waves)
    epochs = with_sources(own, indices, signals[None])
    epochs.events[:, 2], epochs.event_id = 1, dict(A=1)
    return own, epochs, frequencies.tolist(), indices


def study_case(seed, measure, count, has_effect):
    """Give subjects of real EEG, each with a source of its own near one place; and that.

    Its rhythm is 5 dB weaker in A after the event, or it follows 13 Hz in A.
    """
    rng = np.random.default_rng([seed, 7])
    first = scene("eeg", seed)
    centre = first.places[choose(first, rng)[0]]
    near = np.argsort(np.linalg.norm(first.places - centre, axis=1))[:8]
    subjects = {}
    for number in range(count):
        epochs = sham_epochs(fists(SUBJECTS[number % 3]), rng, 40)
        is_on = has_effect * (epochs.times > 0) * is_first(epochs)[:, None]
        if measure == "induced":
            signals = 10 ** (-5 / 20 * is_on) * rhythms(epochs, 1, (15, 30), rng)[:, 0]
        else:
            phase = rng.uniform(0, 2 * np.pi)
            signals = 0.7 * is_on * np.cos(2 * np.pi * 13 * epochs.times + phase)
        signals = 3 * MOMENTS["eeg"] * signals[:, None]
        own = Scene(epochs, *_eeg_model())
        subjects[str(number)] = with_sources(own, [rng.choice(near)], signals)
    return first, subjects, first.places[near].mean(axis=0)
