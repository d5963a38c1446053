import copy
import shutil
from dataclasses import replace

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF

from mne_peb._base.mne_private import read_coils
from mne_peb._data.channels.kinds import channel_types
from mne_peb._forward.head_frame import gain_at, kept_sources, read_head
from mne_peb._forward.sources import read_gain, read_sources
from mne_peb._forward.template import FSAVERAGE, template_scalp
from mne_peb._model_selection.coreg.mesh import find_patches
from mne_peb._model_selection.coreg.moving_head import MovingField
from mne_peb._model_selection.coreg.pose import pose_matrix
from tests.helpers import assert_close, write_coarse_subject

POSE = np.array([0.004, -0.003, -0.005, 4, -3, 5])


def meg_names(info):
    return [name for name, kind in channel_types(info).items() if kind != "eeg"]


def with_coils(info, coil_type, shrink=1.0):
    info = mne.pick_info(info, mne.pick_types(info, meg="mag"))
    for channel in info["chs"]:
        channel["coil_type"] = coil_type
        channel["loc"][:3] *= shrink
    return info


def compare(info, head, bem, orientation="auto"):
    """Check a moved lead field against MNE's, made with the moved transform."""
    src, names = head.off_mesh(150), meg_names(info)
    field = MovingField(read_head(head.trans, src, bem, 5.0), info, names, orientation)
    forward = mne.make_forward_solution(
        field.info_at(POSE), head.trans, src, bem, eeg=False, mindist=5
    )
    expected = read_gain(
        read_sources(forward, orientation)[1], names, np.eye(len(names))
    )
    scale = 1 / np.sqrt(np.mean(expected**2, axis=(0, 1)))
    field = field.through(np.diag(scale))
    assert (
        np.linalg.norm(field.gain(POSE) - expected * scale) < 5e-3 * expected.size**0.5
    )
    return field


@pytest.mark.parametrize("orientation", ["fixed", "free"])
@pytest.mark.parametrize("sphere", [False, True])
def test_field_and_gradient(head, template, sphere, orientation):
    field = compare(head.info, head, head.bem if sphere else template.bem, orientation)
    assert max(field.error(POSE)) < 2e-3
    picks = np.arange(0, len(field.sources), 3)
    slope = field.gain(POSE / 2, picks)
    steps = np.diag([3e-4] * 3 + [0.2] * 3)
    changes = [
        np.vdot(slope, field.gain(POSE + s, picks) - field.gain(POSE - s, picks))
        for s in steps
    ]
    assert_close(field.pull_back(POSE, slope, picks) @ steps * 2, changes, 5e-3)


@pytest.mark.parametrize(
    ("coil", "shrink"),
    [
        (FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2, 0.92),
        (FIFF.FIFFV_COIL_KIT_GRAD, 1),
        (FIFF.FIFFV_COIL_MAGNES_MAG, 1),
    ],
)
def test_other_sensors(head, template, coil, shrink):
    compare(with_coils(head.info, coil, shrink), head, template.bem)


def test_ctf_compensation(data, template):
    info = mne.io.read_info(data / "ctf/grade3_raw.fif")
    info["dev_head_t"]["trans"][:3, 3] += (0, 0.015, 0.01)
    compare(info, template, template.bem)


def test_private_coil_description(template):
    coils = read_coils(template.info, ["MEG 0111", "MEG 0113"])
    assert coils.summing.shape == (2, 16 + 8)
    np.testing.assert_array_equal(coils.mixing, [[0, 1], [1, 0]])
    # A uniform field gives a magnetometer its normal, and a gradiometer nothing.
    turn = template.info["dev_head_t"]["trans"][:3, :3]
    expected = [turn @ template.info["chs"][2]["loc"][9:], np.zeros(3)]
    np.testing.assert_allclose(
        coils.mixing @ (coils.summing @ coils.normals), expected, atol=1e-4
    )


def field_with(head, bem, dig=None, **options):
    info = head.info.copy()
    if dig is not None:
        info.set_montage(dig, on_missing="ignore", verbose="error")
    model = read_head(head.trans, head.src, bem, 5.0)
    return MovingField(model, info, meg_names(info), **options)


def test_only_a_measured_scalp_forbids_a_pose(head, template, tmp_path):
    scalp = template_scalp()
    sensors = np.array([ch["loc"][:3] for ch in head.info["chs"][:77]])
    to_mri = head.trans["trans"] @ head.info["dev_head_t"]["trans"]
    room = scalp.heights(mne.transforms.apply_trans(to_mri, sensors)).min()
    (tmp_path / "fsaverage5/bem").mkdir(parents=True)
    shutil.copy(
        FSAVERAGE / "fsaverage-head.fif",
        tmp_path / "fsaverage5/bem/fsaverage5-head.fif",
    )
    measured = field_with(head, template.bem, subjects_dir=tmp_path)
    assert measured.clearance(np.zeros(6)) == pytest.approx(room, abs=1e-5)

    bare = field_with(head, template.bem)
    assert bare.constraints.scalp is None and bare.clearance(np.zeros(6)) > room + 0.004
    shape = mne.transforms.apply_trans(
        np.linalg.inv(head.trans["trans"]), scalp.points[::10]
    )
    digitised = mne.channels.make_dig_montage(hsp=shape, coord_frame="head")
    between = field_with(head, template.bem, digitised).clearance(np.zeros(6))
    assert room - 0.002 < between < bare.clearance(np.zeros(6))

    inside = np.eye(6)[2] * 0.034
    assert (
        measured.clearance(inside)
        < 0
        < measured.clearance(measured.pushed_out(inside, np.arange(6)))
    )


def test_patch_normals_are_mnes(head, template, tmp_path):
    subject = write_coarse_subject(tmp_path)
    src = mne.setup_source_space(
        subject, "ico3", subjects_dir=tmp_path, add_dist="patch"
    )
    forward = mne.make_forward_solution(
        head.info, head.trans, src, template.bem, eeg=False, mindist=5
    )
    expected = mne.convert_forward_solution(forward, force_fixed=True)["source_nn"]
    field = field_with(head, template.bem)  # whose source space has no patch statistics
    patches = find_patches(field.head, field.sources)
    averaged = replace(patches, is_fine=True).with_mean_normals(field.sources)
    ours, plain = (np.vecdot(s.normals, expected) for s in (averaged, field.sources))
    assert np.median(ours) > 0.99 > np.median(plain)


def test_a_freesurfer_surface_gets_patch_normals(data, head):
    src = mne.setup_source_space(
        "individual", "oct3", subjects_dir=data, add_dist=False
    )
    model = read_head(head.trans, src, mne.make_sphere_model((0, 0, 0.04), None), 0.0)
    assert find_patches(model, kept_sources(model, "fixed")).is_fine


@pytest.mark.parametrize("mindist", [0.0, 5.0])
def test_the_kept_sources_are_mnes(head, template, mindist):
    """Points are strewn on both sides of the skull, many within a millimetre of it."""
    rng = np.random.default_rng(0)
    skull = template.bem["surfs"][-1]["rr"]
    points = np.vstack([skull + rng.normal(0, s, skull.shape) for s in (0.001, 0.015)])
    normals = np.tile([0, 0, 1.0], (len(points), 1))
    src = mne.setup_volume_source_space(pos=dict(rr=points, nn=normals))
    forward = mne.make_forward_solution(
        head.info, head.trans, src, template.bem, eeg=False, mindist=mindist
    )
    kept = kept_sources(read_head(head.trans, src, template.bem, mindist), "free")
    np.testing.assert_array_equal(kept.vertices[0], forward["src"][0]["vertno"])


def test_a_shifted_conductor_is_mnes(head, template):
    src, names = head.off_mesh(100), meg_names(head.info)
    field = MovingField(
        read_head(head.trans, src, template.bem, 10.0), head.info, names
    )
    shift = np.array([0.001, -0.001, 0.0005])
    surfaces = copy.deepcopy(template.bem["surfs"])
    for surface in surfaces:
        surface["rr"] += head.trans["trans"][:3, :3] @ shift
    bem = copy.copy(template.bem)
    bem["surfs"] = surfaces
    points = field.sources.positions, field.sources.normals
    moved = replace(field.head, bem=bem)
    expected = gain_at(moved, field.info_at(POSE), *points, names, field.operator)
    change = field.with_conductor_shifted(shift, POSE).gain(POSE) - field.gain(POSE)
    assert_close(change, expected - field.gain(POSE), 0.1)


def test_clearance_and_the_meaning_of_a_pose(head, template):
    field = MovingField(
        read_head(head.trans, head.off_mesh(20), template.bem, 5.0),
        head.info,
        meg_names(head.info),
    )
    assert (
        field.clearance(np.zeros(6)) > 0.015
        and field.clearance(np.eye(6)[2] * 0.04) < 0
    )
    np.testing.assert_allclose(
        pose_matrix([0, 0, 0.01, 0, 0, 90]) @ [1, 0, 0, 1], [0, 1, 0.01, 1], atol=1e-12
    )
