import copy
import gc
import os
import socket
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from mne_peb import Head
from mne_peb._forward.bem import _SOLUTIONS
from mne_peb._forward.head import _GAINS
from mne_peb._forward.sources import _MESHES
from mne_peb._forward.template import _CORTICES
from mne_peb._multidipole.patches import _SHAPES
from mne_peb._multidipole.search import Search
from mne_peb.datasets import load_template
from mne_peb.simulation import simulate_patches

plt.switch_backend("agg")
mne.set_log_level("warning")
settings.register_profile(
    "quick",
    max_examples=8,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_collection_finish():
    gc.freeze()  # a study collects garbage after each subject; spare it the libraries
    gc.set_threshold(50_000)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI") and os.environ.get("MNE_PEB_DATA"):
        report.outcome = "failed"
    return report


@pytest.fixture(autouse=True)
def _offline(monkeypatch):
    resolve = socket.getaddrinfo

    def local_only(host, *args, **kwargs):
        assert host in (None, "", "localhost", "127.0.0.1"), f"a test asked for {host}"
        return resolve(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", local_only)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield
    plt.close("all")


@pytest.fixture(scope="session", autouse=True)
def _solve_each_bem_once():
    """Many tests fit the template to the same cap, and MNE takes seconds to solve it."""
    solve, solved = mne.make_bem_solution, {}

    def remembered(surfaces, **options):
        if not isinstance(surfaces, list):
            return solve(surfaces, **options)
        key = tuple((s["rr"].tobytes(), s["sigma"]) for s in surfaces)
        if key not in solved:
            solved[key] = solve(surfaces, **options)
        return copy.deepcopy(solved[key])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mne, "make_bem_solution", remembered)
        yield


@pytest.fixture(scope="session", autouse=True)
def _keep_more_and_draw_smaller():
    """The tests go back and forth between a few heads, and none looks at a picture."""
    with pytest.MonkeyPatch.context() as patch:
        for recent in _CORTICES, _GAINS, _MESHES, _SHAPES, _SOLUTIONS:
            patch.setattr(recent, "size", 8)
        patch.setattr("mne_peb.viz._report.page._DPI", 40)
        yield


@pytest.fixture
def two_sources_at_most(monkeypatch):
    """Make the search quick, for a test that is not about the number of sources."""

    monkeypatch.setattr(
        "mne_peb._multidipole.fit.Search",
        lambda model, most: Search(model, min(most, 2)),
    )


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("MNE_PEB_DATA"):
        pytest.skip("Real recordings are needed: set MNE_PEB_DATA.")
    return Path(os.environ["MNE_PEB_DATA"])


@pytest.fixture(scope="session")
def template():
    return load_template("neuromag", "ico3")


@pytest.fixture(scope="session")
def head(template):
    """The template in a sphere, with 77 MEG and 19 EEG channels: quick to work with."""
    eeg = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()
    meg = mne.pick_info(template.info, range(0, 306, 4))
    info = mne.create_info(
        meg.ch_names + eeg, 200.0, meg.get_channel_types() + ["eeg"] * 19
    )
    for channel, source in zip(info["chs"], meg["chs"], strict=False):
        channel.update(source)
    info["dev_head_t"] = meg["dev_head_t"]
    info.set_montage("easycap-M1")
    sphere = mne.make_sphere_model(
        (0, 0.015, 0.045), 0.094, relative_radii=(0.95, 0.97, 0.98, 1)
    )
    # MNE finds these by a search whose end moves with the processor's rounding, and with
    # it every EEG field by up to 0.5%.
    sphere["mu"] = np.array([0.986877, 0.870731, -0.200888])
    sphere["lambda"] = np.array([0.263781, 2.681625, -0.171554])
    return replace(template, info=info, bem=sphere)


@pytest.fixture(scope="session")
def forward(head):
    return head.make_forward()


@pytest.fixture(scope="session")
def off_mesh(head):
    return head.make_forward(head.off_mesh(1500))


@pytest.fixture(scope="session")
def volume_forward(head):
    grid = mne.setup_volume_source_space(pos=18.0, sphere=(0, -0.02, 0.01, 0.075))
    grid[0]["type"] = "vol"  # as it would be with an MRI
    return head.make_forward(grid)


@pytest.fixture(scope="session")
def patches(head, off_mesh):
    return simulate_patches(head.info, off_mesh, 2, snr_db=5, rng=0)


@pytest.fixture(scope="session")
def real_evokeds(data):
    evokeds = mne.read_evokeds(data / "sample/audvis-ave.fif.gz", baseline=(None, 0))
    return {evoked.comment: evoked for evoked in evokeds}


@pytest.fixture(scope="session")
def real_model(data):
    """The sample subject's transform, own cortex and one-layer BEM."""
    return (
        mne.read_trans(data / "sample/sample-trans.fif"),
        mne.read_source_spaces(data / "derived/sample-cortex-src.fif"),
        mne.make_bem_solution(
            mne.read_bem_surfaces(data / "sample/sample-1280-bem.fif")
        ),
    )


@pytest.fixture(scope="session")
def real_forward(real_evokeds, real_model):
    info = real_evokeds["Left visual"].info
    return Head(info, *real_model).make_forward()


@pytest.fixture(scope="session")
def baseline_cov(data):
    return mne.read_cov(data / "sample/baseline-cov.fif")
