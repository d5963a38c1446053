"""Files of every format version keep giving their results.

``python -m tests.io.test_versions`` writes the file of a new version.
"""

import warnings
from pathlib import Path

import mne
import numpy as np
import pytest

import mne_peb
from mne_peb.io import write_object
from mne_peb.io.codec import CLASSES
from mne_peb.io.files import FORMAT_VERSION


def path_of(version):
    return Path(__file__).with_name(f"version-{version}.h5")


def outputs(saved):
    raw, fits = mne.io.RawArray(saved["data"], saved["info"]), saved["fits"]
    return dict(
        inverse=fits["inverse"].apply(raw, saved["states"]).data,
        std=fits["inverse"].source_std_.data,
        table=mne_peb.compare_models([fits["inverse"]]).to_numpy(),
        segmenter=fits["segmenter"].predict_proba(raw),
        beamformer=fits["beamformer"].apply(raw, output="z").data,
        kalman=fits["kalman"].apply(raw).data,
        coreg=fits["coreg"].source_std(raw).data,
        grid=fits["coreg"].grid_.log_marginal("x"),
        radius=fits["coreg"].credible_radius(),
        parameters=fits["parameters"].apply(raw).data,
        anatomy=fits["anatomy"].summary()["delta_f"].to_numpy(),
    )


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_an_old_file_gives_its_results(version):
    saved = mne_peb.read_estimator(path_of(version))
    for name, values in outputs(saved).items():
        np.testing.assert_allclose(values, saved["outputs"][name], 1e-4, err_msg=name)


def test_the_newest_file_holds_every_class():
    content = path_of(FORMAT_VERSION).read_bytes()
    assert [name for name in CLASSES if f'"{name}"'.encode() not in content] == []


def write():
    head = mne_peb.datasets.load_template("neuromag", "ico3")
    info, sphere = (
        mne.pick_info(head.info, range(2, 306, 24)),
        mne.make_sphere_model(head_radius=None),
    )
    meshes = dict(true=head.off_mesh(12), other=head.off_mesh(10, 1))
    forward = mne.make_forward_solution(info, head.trans, meshes["true"], sphere)
    dict.update(
        forward["info"], working_dir="", command_line=""
    )  # of the writer's machine
    for space in *meshes.values(), forward["src"]:
        space.info.clear()
    truth = mne_peb.simulation.simulate_rest(
        info, forward, 4, n_states=2, duration=0.2, lifetime=0.05, rng=0
    )
    raw, cov = truth.data, truth.noise_cov
    grid = dict(
        method="grid", grid=dict(x=[-0.002, 0, 0.002]), n_replicates=3, n_average=2
    )
    search = mne_peb.ParameterSearch(
        lambda depth: mne_peb.PEBInverse(forward, depth=depth),
        dict(depth=(0, 1)),
        max_steps=10,
        n_average=2,
        rng=0,
    )
    fits = dict(
        inverse=mne_peb.PEBInverse(forward, cov, prior="loreta").fit(raw, truth.states),
        segmenter=mne_peb.HMMSegmenter(2, n_components=3, rng=0).fit(raw),
        beamformer=mne_peb.HMMBeamformer(forward, cov).fit(raw),
        kalman=mne_peb.KalmanEM(forward, cov).fit(raw),
        coreg=mne_peb.CoregSearch(
            head.trans, meshes["true"], sphere, cov, rng=0, **grid
        ).fit(raw),
        parameters=search.fit(raw).set_params(make_inverse=None),
        anatomy=mne_peb.AnatomyBenchmark(
            meshes, head.trans, sphere, n_states=None, n_folds=1
        ).fit(raw),
    )
    saved = dict(data=raw.get_data(), info=raw.info, states=truth.states, fits=fits)
    write_object(path_of(FORMAT_VERSION), dict(saved, outputs=outputs(saved)))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
        write()
