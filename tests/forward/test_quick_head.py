"""The quick BEM and forward are MNE's, and what is kept in memory is never stale."""

import copy
from dataclasses import replace
from pathlib import Path

import h5py
import mne
import numpy as np
import pytest
from mne.utils import object_diff
from threadpoolctl import threadpool_limits

from mne_peb import Head
from mne_peb._base.recent import Recent, forget_all
from mne_peb._base.saved.files import read_object, write_object
from mne_peb._forward.bem import solve_bem
from mne_peb._forward.head import compute_forward
from mne_peb._forward.template import template_layers
from tests.forward.template_layers import make_layers
from tests.helpers import assert_close


def coarse_layers(skull=0.006):
    """Three nested, stretched spheres of 320 triangles, from the outside in."""
    sphere = mne.surface._get_ico_surface(2)
    layers = []
    for kind, radius, sigma in (4, 0.1, 0.3), (3, 0.092, skull), (1, 0.085, 0.3):
        points = sphere["rr"] * radius * [0.9, 1.1, 1.0] + [0, -0.015, 0.01]
        layer = dict(
            rr=points, tris=sphere["tris"], id=kind, sigma=sigma, coord_frame=5
        )
        layers.append(mne.surface.complete_surface_info(dict(layer, np=len(points))))
    return layers


@pytest.mark.parametrize(("n_layers", "skull"), [(1, 0.006), (3, 0.006), (3, 0.1)])
def test_the_solution_is_mnes(n_layers, skull):
    layers = coarse_layers(skull)[-n_layers:]
    ours, theirs = solve_bem(layers), mne.make_bem_solution(copy.deepcopy(layers))
    np.testing.assert_allclose(ours.pop("solution"), theirs.pop("solution"), atol=1e-9)
    assert not object_diff(ours, theirs)


def assert_is_mnes(head):
    ours = head.make_forward()
    theirs = compute_forward(head, head.info, ours.ch_names)
    gains = ours["sol"]["data"], theirs["sol"]["data"]
    errors = np.linalg.norm(gains[0] - gains[1], axis=1) / np.linalg.norm(
        gains[1], axis=1
    )
    assert errors.max() < 1e-4
    for forward in ours, theirs:
        forward["sol"]["data"] = forward["_orig_sol"] = None
        with forward["info"]._unlock():
            forward["info"]["command_line"] = ""
    assert not object_diff(ours, theirs)


@pytest.mark.parametrize("name", ["sample/audvis-ave.fif.gz", "ctf/grade3_raw.fif"])
def test_the_forward_is_mnes(data, template, name):
    """With MEG and EEG together, and with reference channels."""
    info = mne.io.read_info(data / name)
    layers = coarse_layers()[0 if "sample" in name else 2 :]
    assert_is_mnes(
        Head(info, template.trans, template.off_mesh(100), solve_bem(layers))
    )


def test_a_head_that_is_changed_in_place_gets_a_new_forward(head, template):
    own = replace(template, info=head.info.copy(), src=template.off_mesh(50))
    own = copy.deepcopy(own)
    own.make_forward()["sol"]["data"][:] = 0
    assert_is_mnes(own)
    for array in (
        own.info["chs"][0]["loc"],
        own.info["dev_head_t"]["trans"][:3, 3],
        own.trans["trans"][:3, 3],
        own.src[0]["rr"],
        own.bem["solution"],
    ):
        array *= 0.98
        assert_is_mnes(own)


def test_other_coil_definitions_give_another_forward(head, template, tmp_path):
    info = mne.pick_info(head.info, mne.pick_types(head.info, meg="mag"))
    own = replace(template, info=info, src=template.off_mesh(50))
    usual = own.make_forward()["sol"]["data"]
    coil = int(info["chs"][0]["coil_type"])
    lines = f'2 {coil} 2 2 0.018 0.05 "axial"', "1 0 0 0 0 0 1", "-1 0 0 0.02 0 0 1"
    (tmp_path / "coils.dat").write_text("\n".join(lines) + "\n")
    with mne.use_coil_def(tmp_path / "coils.dat"):
        assert_is_mnes(own)
        assert (
            np.abs(own.make_forward()["sol"]["data"]).sum() < 0.9 * np.abs(usual).sum()
        )


def test_only_the_latest_results_are_kept():
    recent, calls = Recent(2), []
    for value in 1, 2, 1, 3, 1, 2:
        result = recent.get([np.full(3, value)], lambda v=value: calls.append(v) or -v)
        assert result == -value
    assert calls == [1, 2, 3, 2]


def test_a_solution_is_left_out_of_a_file_only_if_it_can_be_made_again(tmp_path):
    bem = solve_bem(coarse_layers())
    changed = copy.deepcopy(bem)
    changed["solution"] *= 2
    for name, each in dict(own=bem, changed=changed).items():
        write_object(tmp_path / name, each)
    forget_all()
    for name, each in dict(own=bem, changed=changed).items():
        back = read_object(tmp_path / name)
        np.testing.assert_allclose(back["solution"], each["solution"], atol=1e-10)
        assert not object_diff(dict(back, solution=0), dict(each, solution=0))
    assert (tmp_path / "own").stat().st_size < bem["solution"].nbytes / 4


def test_the_small_forms_of_version_3_keep_opening():
    """The file holds ``[solve_bem(coarse_layers()[2:]), np.arange(20_000)]``."""
    path = Path(__file__).parents[1] / "io" / "version-3-small-forms.h5"
    with h5py.File(path) as file:
        assert b"UnsolvedBem" in file["tree"][()].tobytes()
        assert any("dtype" in each.attrs for each in file["arrays"].values())
    forget_all()
    bem, numbers = read_object(path)
    expected = mne.make_bem_solution(coarse_layers()[2:])["solution"]
    np.testing.assert_allclose(bem["solution"], expected, atol=1e-8)
    np.testing.assert_array_equal(numbers, np.arange(20_000), strict=True)


def test_arrays_are_stored_small_and_come_back_the_same(tmp_path):
    values = np.random.default_rng(0).standard_normal(100_000)
    narrow = [values.astype("f4").astype(float), np.arange(100_000) % 300 - 100]
    wide = [values, np.arange(100_000) << 20, np.append(narrow[0], np.nan)]
    for name, arrays in dict(narrow=narrow, wide=wide).items():
        write_object(tmp_path / name, arrays)
        for back, array in zip(read_object(tmp_path / name), arrays, strict=True):
            np.testing.assert_array_equal(back, array, strict=True)
    assert (tmp_path / "narrow").stat().st_size < 0.45 * sum(a.nbytes for a in narrow)


def test_the_shipped_layers_are_those_of_mnes_fsaverage():
    for shipped, made in zip(template_layers(), make_layers(), strict=True):
        np.testing.assert_allclose(shipped, made, atol=1e-7)


def test_threads_do_not_change_a_solution():
    solutions = []
    for count in 1, 2:
        forget_all()
        with threadpool_limits(count):
            solutions.append(solve_bem(coarse_layers())["solution"])
    assert_close(*solutions, 1e-10)


@pytest.mark.parametrize("radius", [0.094, 0.08, None])
def test_the_forward_in_a_sphere_is_mnes(head, radius):
    sphere = mne.make_sphere_model((0, 0.015, 0.045), radius)
    info = head.info.copy()
    for channel in info["chs"][-5:]:
        channel["loc"][3:6] = info["chs"][-10]["loc"][:3]  # their reference
    own = replace(head, info=info, bem=sphere, src=head.off_mesh(200))
    forward = own.make_forward()
    expected = mne.make_forward_solution(
        info,
        own.trans,
        own.src,
        sphere,
        eeg=bool(radius),
        mindist=5,
        on_inside="ignore",
    )
    assert forward.ch_names == expected.ch_names
    assert_close(forward["source_rr"], expected["source_rr"])
    for rows in zip(forward["sol"]["data"], expected["sol"]["data"], strict=True):
        assert_close(*rows, 1e-6)
