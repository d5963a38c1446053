"""Real EEG around random triggers: alone, and with one simulated source in it.

The added source lies off the mesh, in a head that is 3 mm off and has another skull.
"""

import functools
import warnings

import mne
import numpy as np
import pandas as pd

from mne_peb import (
    apply_montage,
    estimate_noise,
    localize,
    read_recording,
    template_head,
)
from mne_peb.simulation._lifelike import burst, perturbed

from .common import data, mapped, seeds, show, stored

FIRST_SEED = 100
FILES = [f"eegbci/S00{subject}R0{run}.edf" for subject in (1, 2, 3) for run in (1, 2)]
N_TRIALS = 60
MOMENT = 60e-9


@functools.cache
def recording(index):
    """Give a filtered recording, its forward, and the fields of other points."""
    raw = apply_montage(read_recording(data(FILES[index])), "standard_1005")
    raw.load_data().filter(1, 40)
    head = template_head(raw.info)
    true = perturbed(head, 0.003, np.random.default_rng(index))
    points = head.off_mesh(300, index)
    fields = mne.convert_forward_solution(true.make_forward(points), force_fixed=True)
    places = points[0]["rr"][fields["src"][0]["vertno"]]
    places = mne.transforms.apply_trans(head.to_head, places)
    return raw, head.make_forward(), fields["sol"]["data"], places


@stored
def one_run(seed):
    raw, forward, gain, places = recording(seed % 2 + 2 * (seed // 10 % 3))
    rng = np.random.default_rng(seed)
    samples = np.sort(rng.choice(np.arange(100, raw.n_times - 100), N_TRIALS, False))
    events = np.column_stack([samples, np.zeros((N_TRIALS, 2), int)]) + [0, 0, 1]
    noise = mne.Epochs(raw, events, tmin=-0.2, tmax=0.4, preload=True)
    index = rng.integers(len(places))
    field = MOMENT * np.outer(gain[:, index], burst(noise.times - 0.15))
    with_source = noise.copy().apply_function(lambda x: x + field, channel_wise=False)
    cases = {
        "trials": (noise, forward),
        "covariance": (noise.average(), forward, estimate_noise(noise)),
        "average": (noise.average(), forward),
        "source": (with_source, forward),
    }
    # The anatomy is the source's own, so the radius gets no template's error.
    with warnings.catch_warnings(action="ignore"):
        found = {
            name: localize(*inputs, tmin=0, source_error=0.003).peaks
            for name, inputs in cases.items()
        }
    distances = np.linalg.norm(found["source"][["x", "y", "z"]] - places[index], axis=1)
    radii = found["source"]["radius"].to_numpy()
    return {
        "no row, from trials": found["trials"].empty,
        "no row, from the average and a covariance": found["covariance"].empty,
        "no row, from the average alone": found["average"].empty,
        "none above 0.9, from the average alone": not any(
            found["average"]["probability"] > 0.9
        ),
        "source found": bool(len(radii)),
        "covered, if found": bool(np.any(distances <= radii)) if len(radii) else np.nan,
        "radius": radii[distances.argmin()] * 1e3 if len(radii) else np.nan,
    }


def main():
    runs = pd.DataFrame(mapped(one_run, [FIRST_SEED + seed for seed in seeds(30)]))
    show(f"Means of {len(runs)} runs", [runs.astype(float).mean()])


if __name__ == "__main__":
    main()
