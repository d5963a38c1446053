"""``localize`` beside MNE's methods, on the real responses that anyone can download.

They are the sample subject's auditory response, and two visual ones of six trials. All go
to the template. The generators' locations are the textbook's, and not this person's.
"""

import warnings

import mne
import numpy as np
import pandas as pd
from mne.minimum_norm import apply_inverse, make_inverse_operator
from scipy.spatial.distance import cdist

from mne_peb import localize

from ._rivals import trap_music_map
from .common import QUICK, data, mapped, show, stored

# In MNI mm. Each generator is a list of the points where it may lie.
_RIGHT_OCCIPITAL = np.array([(12, -90, 2), (18, -94, 16), (30, -88, 4), (20, -78, -10)])
GENERATORS = {
    "Auditory": [[(-52, -24, 10)], [(54, -22, 10)]],
    "Left visual": [_RIGHT_OCCIPITAL],
    "Right visual": [_RIGHT_OCCIPITAL * [-1, 1, 1]],
}
# When those are active, in s.
SPANS = {
    "Auditory": (0.075, 0.11),
    "Left visual": (0.075, 0.135),
    "Right visual": (0.075, 0.135),
}
CASES = [
    f"{response}, {sensors}, {noise}"
    for response in GENERATORS
    for sensors in (["meg", "eeg", "meg+eeg"] if response == "Auditory" else ["meg"])
    for noise in ("covariance", "baseline")
]
PEAKS_APART = 30  # mm


def read_response(name):
    if name == "Auditory":
        evoked = mne.read_evokeds(data("sample/auditory-ave.fif"), 0)
        evoked.nave = 55  # its header says 1
    else:
        evoked = mne.read_evokeds(data("sample/audvis-ave.fif.gz"), name)
    evoked.info["bads"] = ["MEG 2443", "EEG 053"]
    return evoked.apply_baseline((None, 0))


def power_maps(fit, span, n_generators):
    """Give each method's power in a span. ``fit`` calls ``localize`` with a prior."""
    result = fit("auto")
    forward, cov = result.forward, result.noise_cov
    evoked = result.findings["auto"][0].evoked
    operator = make_inverse_operator(evoked.info, forward, cov)
    early = evoked.copy().crop(*span)
    estimates = {
        "auto": next(iter(result.estimates.values())).copy().crop(*span),
        "ebb": next(iter(fit("ebb").estimates.values())).crop(*span),
        "eLORETA": apply_inverse(early, operator, method="eLORETA"),
        "dSPM": apply_inverse(early, operator),
    }
    powers = {name: np.sum(stc.data**2, axis=1) for name, stc in estimates.items()}
    powers["TRAP-MUSIC"] = trap_music_map(early, forward, cov, n_generators + 1)
    return result, powers


def miss(power, mni, generators):
    """Give the mean mm from the generators to the nearest of a map's highest peaks.

    There is a peak for each generator, and one more if it has half the first's amplitude.
    """
    peaks = []
    for index in np.argsort(-power, kind="stable"):
        least = power.max() / 4 if len(peaks) == len(generators) else 0
        if len(peaks) > len(generators) or power[index] <= least:
            break
        if not peaks or cdist([mni[index]], peaks).min() >= PEAKS_APART:
            peaks.append(mni[index])
    return float(np.mean([cdist(points, peaks).min() for points in generators]))


@stored
def public_case(case):
    name, sensors, noise = case.split(", ")
    evoked, generators = read_response(name).pick(sensors.split("+")), GENERATORS[name]
    cov = data("sample/baseline-cov.fif") if noise == "covariance" else None

    def fit(prior):
        return localize(evoked, None, cov, tmin=0, tmax=0.3, prior=prior)

    with warnings.catch_warnings(action="ignore"):
        result, powers = power_maps(fit, SPANS[name], len(generators))
    mni = result.atlas.to_mni(result.forward["source_rr"])
    return {method: miss(power, mni, generators) for method, power in powers.items()}


def main():
    cases = CASES[-1:] if QUICK else CASES
    misses = pd.DataFrame(mapped(public_case, cases), pd.Index(cases, name="case"))
    show("Miss in mm", misses.reset_index())
    kinds = ["auditory" if "Auditory" in case else "six trials" for case in cases]
    show("Means", misses.groupby(kinds).mean().reset_index())


if __name__ == "__main__":
    main()
