import mne
import numpy as np
import pytest
from mne.transforms import apply_trans

from mne_peb import Atlas
from mne_peb.datasets import fitted, template_head
from mne_peb.datasets.sample import _mri_to_mni
from mne_peb.datasets.scalp import template_fiducials, template_scalp


@pytest.fixture(autouse=True)
def _one_bem(monkeypatch, template):
    """Solving it takes most of the time. The commands' tests use the real one."""
    monkeypatch.setattr(fitted, "template_bem", lambda scale, n_layers: template.bem)


def to_mni(head, points):
    return apply_trans(head.mri_mni_t, apply_trans(head.trans, points))


def digitised(template, scale):
    """Give a header with points of the stretched template, and their MNI places."""
    scalp = template_scalp().points
    mni = scalp[scalp[:, 2] > -0.03][::10]
    lpa, nasion, rpa = template_fiducials() * scale
    move = mne.transforms.get_ras_to_neuromag_trans(nasion, lpa, rpa)
    lpa, nasion, rpa = apply_trans(move, [lpa, nasion, rpa])
    points = apply_trans(move, mni * scale)
    montage = mne.channels.make_dig_montage(
        None, nasion, lpa, rpa, points, coord_frame="head"
    )
    return template.info.copy().set_montage(montage), points, mni


def test_a_stretched_head_is_recovered(template):
    info, points, mni = digitised(template, np.array([0.88, 0.96, 0.92]))
    head = template_head(info, "ico3")
    assert np.linalg.norm(to_mni(head, points) - mni, axis=1).max() < 0.002
    assert head.misfit < 0.001 and head.source_error == 0.013
    forward = head.make_forward()
    atlas = Atlas(forward)  # which finds the stretch from the sources alone
    np.testing.assert_allclose(
        atlas.to_mni(points), to_mni(head, points) * 1e3, atol=0.01
    )


def test_sensors_inside_the_head_and_an_odd_size(template):
    with pytest.warns(RuntimeWarning) as caught:
        template_head(digitised(template, 1.35)[0], "ico3")
    text = " ".join(str(each.message) for each in caught)
    assert "sensors lie inside" in text and "unusual for an adult" in text


def test_made_up_fiducials_are_not_believed():
    """EEGLAB's positions are centred on the cap, and MNE puts fiducials at that height."""
    cap = mne.channels.make_standard_montage("biosemi32")
    proper = mne.create_info(cap.ch_names, 100.0, "eeg").set_montage(cap)
    bare = mne.channels.make_dig_montage(
        cap.get_positions()["ch_pos"], coord_frame="head"
    )
    centred = mne.create_info(cap.ch_names, 100.0, "eeg").set_montage(
        bare, verbose="error"
    )
    first, second = (
        to_mni(template_head(info, "ico3"), [ch["loc"][:3] for ch in info["chs"]])
        for info in (proper, centred)
    )
    assert np.linalg.norm(first - second, axis=1).mean() < 0.008


def test_the_real_head_against_its_talairach(real_evokeds, real_forward):
    head = template_head(real_evokeds["Left visual"].info, "ico3")
    points = real_forward["source_rr"]
    to_mri = np.linalg.inv(real_forward["mri_head_t"]["trans"])
    errors = to_mni(head, points) - apply_trans(_mri_to_mni()["trans"] @ to_mri, points)
    assert np.sqrt(np.mean(np.sum(errors**2, axis=1))) < head.source_error
