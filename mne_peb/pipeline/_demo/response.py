"""A response as hard as a real one: our peaks beside dSPM's and the truth."""

from functools import partial
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from mne.minimum_norm import apply_inverse, make_inverse_operator
from scipy.spatial.distance import cdist

from ... import viz
from ..._analysis.findings import in_column_order, readable
from ..._applying.peaks import local_maxima
from ..._atlas import Atlas
from ..._common.logging import logger
from ..._common.typing import Json
from ..._inverse import PEBInverse
from ...datasets import load_template
from ...simulation import Simulation, simulate_lifelike
from .._output import Output, write_tsv

_XYZ = ["x", "y", "z"]


def _dspm(
    truth: Simulation, forward: mne.Forward
) -> tuple[mne.SourceEstimate, pd.DataFrame]:
    """Give MNE's dSPM at its defaults, and as many of its peaks as there are sources."""
    operator = make_inverse_operator(
        truth.data.info, forward, truth.noise_cov, verbose="error"
    )
    stc = apply_inverse(truth.data, operator, verbose="error")
    power = np.sum(stc.data**2, axis=1)
    highest = local_maxima(forward["source_rr"], power, len(truth.positions))
    table = pd.DataFrame(forward["source_rr"][highest], columns=_XYZ)
    return stc, table.assign(amplitude=stc.data[highest].max(axis=1), radius=np.nan)


def response_sections(folder: Path) -> dict[str, list[Json]]:
    """Simulate three sources, find them, and give that part of the report."""
    logger.info("Simulating a response of three sources on the template head.")
    head = load_template("neuromag")
    truth = simulate_lifelike(head, "three", rng=0)
    forward = head.make_forward()
    atlas = Atlas(forward)
    inverse = PEBInverse(forward, truth.noise_cov, prior="auto", rng=0).fit(truth.data)
    stc = inverse.apply(truth.data)
    dspm, rival = _dspm(truth, forward)
    peaks = {
        "mne-peb": atlas.locate(inverse.peaks(truth.data)),
        "dSPM": atlas.locate(rival),
    }

    out = Output(folder)
    ours = peaks["mne-peb"].assign(prior="auto", condition="simulated")
    out.table("The sources found", readable(ours, atlas.has_mni))
    write_tsv(out.path("peaks", "table.tsv"), in_column_order(ours))
    true = atlas.locate(pd.DataFrame(truth.positions, columns=_XYZ)).drop(columns=_XYZ)
    for name, table in peaks.items():
        true[f"{name}: mm off"] = cdist(truth.positions, table[_XYZ]).min(axis=1) * 1e3
    out.table("The true sources, and the nearest peak", true.round(), "response")
    out.text(
        "The simulation",
        "An average of 80 trials in slow brain noise. Its sources lie off the mesh, and "
        "the head is 3 mm from where the inversion believes. dSPM is told their number.",
    )
    places = atlas.to_mni(truth.positions)
    for name, table in peaks.items():
        draw = partial(viz.plot_peaks, table, truth=places)
        out.figure(f"{name}: peaks", draw, "Green crosses are the true sources.")
    draw = partial(viz.plot_cortex, stc, atlas, peaks=ours)
    out.figure("mne-peb: the map", draw, "Blue lines are the 95% radii.")
    out.figure("dSPM: the map", partial(viz.plot_cortex, dspm, atlas))
    fitted = inverse.fitted_field(truth.data)
    out.figure("At the sensors", partial(viz.plot_fit, truth.data, fitted))
    out.estimate("response auto", stc)
    return {"A response": out.items}
