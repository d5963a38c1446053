"""The moving lead field and a whole search, against make_forward_solution."""

import mne
import numpy as np

from mne_peb import CoregSearch
from mne_peb.conductor.model import HeadModel
from mne_peb.coreg.moving_head import MovingField
from mne_peb.cortex import read_gain, read_sources
from mne_peb.sensors.kinds import channel_types
from mne_peb.simulation import simulate_rest

from .common import (
    QUICK,
    data,
    in_new_process,
    sample_forward,
    sample_model,
    show,
    timed,
)
from .coreg_accuracy import sensors, wrong_trans

POSE = np.array([0.005, -0.008, -0.004, 5, -4, 6])
TRIANGLES = 1280 if QUICK else 5120


def lead_field(system):
    info = (
        sensors()
        if system == "Neuromag"
        else mne.io.read_info(data("ctf/grade3_raw.fif"))
    )
    model = sample_model(triangles=TRIANGLES)
    types = {name: kind for name, kind in channel_types(info).items() if kind != "eeg"}
    scale = np.diag([1 / 25 if kind == "grad" else 1 for kind in types.values()])
    field = MovingField(HeadModel(*model, 5.0), info, list(types)).through(scale)
    seconds, ours = timed(lambda: field.gain(POSE), 7)
    moved = field.info_at(POSE)
    slow, forward = timed(
        lambda: mne.make_forward_solution(moved, *model, eeg=False, mindist=5)
    )
    exact = read_gain(read_sources(forward)[1], list(types), scale)
    columns = np.linalg.norm(ours - exact, axis=2) / np.linalg.norm(exact, axis=2)
    return {
        "system": system,
        "sources": len(exact),
        "MNE s": slow,
        "times faster": slow / seconds,
        "median error %": np.median(columns) * 100,
        "overall error %": np.linalg.norm(ours - exact) / np.linalg.norm(exact) * 100,
    }


def whole_fit():
    truth = simulate_rest(sensors(), sample_forward("offmesh"), rng=0)
    search = CoregSearch(
        wrong_trans(0), *sample_model(triangles=TRIANGLES)[1:], truth.noise_cov, rng=0
    )
    return timed(lambda: search.fit(truth.data))[0]


def main():
    rows = [lead_field(system) for system in ("Neuromag", "CTF grade 3")]
    show("One pose", rows)
    seconds, peak = in_new_process(whole_fit)
    show(
        "A default fit of rest",
        [{"seconds": seconds, "forwards": seconds / rows[0]["MNE s"], "GB": peak}],
    )


if __name__ == "__main__":
    main()
