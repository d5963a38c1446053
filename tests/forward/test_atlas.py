import shutil

import mne
import nibabel
import numpy as np
import pandas as pd
import pytest
from mne.transforms import apply_trans

from mne_peb import Atlas, PEBInverse
from mne_peb._forward.template import template_regions
from mne_peb.datasets import write_template_subject
from tests.helpers import assert_close


def test_the_shipped_labels_are_freesurfers(data):
    for hemi, ours in zip(("lh", "rh"), template_regions(), strict=True):
        codes, _, names = nibabel.freesurfer.read_annot(
            data / f"fsaverage/{hemi}.aparc.annot"
        )
        assert list(ours) == [names[max(code, 0)].decode() for code in codes[:10242]]


def test_well_known_places(template):
    atlas = Atlas(template.make_forward())
    places = [[-38, -22, 58], [-60, -15, 0], [8, -85, 5], [10, 55, 30]]
    table = atlas.locate(pd.DataFrame(atlas.from_mni(places), columns=list("xyz")))
    assert_close(table[["mni_x", "mni_y", "mni_z"]], places)
    hand, auditory, visual, frontal = table["region"]
    assert hand in ("precentral-lh", "postcentral-lh")
    assert visual in ("pericalcarine-rh", "cuneus-rh", "lingual-rh")
    assert (auditory, frontal) == ("superiortemporal-lh", "superiorfrontal-rh")


def test_own_anatomy_against_mne(data, real_forward, tmp_path):
    assert not Atlas(real_forward).has_mni and not Atlas(real_forward).regions
    (tmp_path / "s/mri/transforms").mkdir(parents=True)
    shutil.copy(data / "sample/talairach.xfm", tmp_path / "s/mri/transforms")
    assert not Atlas.from_subject(real_forward, tmp_path / "s").has_mni
    with pytest.raises(FileNotFoundError, match="needs the subject's orig.mgz"):
        Atlas.from_subject(
            real_forward, talairach=tmp_path / "s/mri/transforms/talairach.xfm"
        )
    shutil.copy(data / "sample/T1.mgz", tmp_path / "s/mri")
    points = real_forward["source_rr"][::500]
    expected = mne.head_to_mni(points, "s", real_forward["mri_head_t"], tmp_path)
    atlas = Atlas.from_subject(real_forward, tmp_path / "s")
    assert_close(atlas.to_mni(points), expected, 1e-5)
    assert not atlas.is_template and len(atlas.regions) > 60


def test_the_subjects_parcellation_comes_first(forward, tmp_path):
    subject = write_template_subject(tmp_path)
    labels = [
        mne.Label(np.arange(100), hemi=hemi, name=f"mine-{hemi}", color=(1, 0, 0, 1))
        for hemi in ("lh", "rh")
    ]
    mne.write_labels_to_annot(labels, subject, "aparc", True, tmp_path)
    regions = Atlas.from_subject(forward, tmp_path / subject).regions
    assert list(regions) == ["mine-lh", "mine-rh"]
    assert len(regions["mine-lh"]) == np.sum(forward["src"][0]["vertno"] < 100)
    with pytest.raises(ValueError, match="another subject"):
        _ = Atlas(forward, labels=[mne.Label([20000], hemi="lh", name="far")]).regions


def test_images_put_values_at_their_sources(forward, volume_forward, head, patches):
    stc = PEBInverse(forward).fit(patches.data).source_rms_
    atlas = Atlas(forward)
    on_vertices = atlas.to_gifti(stc)["rh"].agg_data()
    assert_close(on_vertices[stc.rh_vertno], stc.rh_data[:, 0])
    assert_close(atlas.meshes()["rh"].agg_data()[0], head.src[1]["rr"] * 1e3, 1e-5)
    assert atlas.to_nifti(stc) is None

    stc = PEBInverse(volume_forward).fit(patches.data).source_rms_
    shift = mne.Transform("mri", "mni_tal", mne.transforms.translation(0.01, 0, 0.02))
    image = Atlas(volume_forward, shift).to_nifti(stc)
    mni = apply_trans(head.trans, volume_forward["source_rr"]) * 1e3 + [10, 0, 20]
    voxels = apply_trans(np.linalg.inv(image.affine), mni).round().astype(int)
    assert_close(image.get_fdata()[*voxels.T], stc.data[:, 0])

    shift["trans"][0, 1] = 0.07  # a shear, as talairach.xfm has
    image = Atlas(volume_forward, shift).to_nifti(stc)
    assert_close(image.affine[:3, :3], np.diag(np.diag(image.affine)[:3]))
    assert_close(image.get_qform(), image.affine, 1e-5)
    peak = np.unravel_index(image.get_fdata().argmax(), image.shape)
    true = apply_trans(head.trans, volume_forward["source_rr"][stc.data.argmax()])
    step = apply_trans(image.affine, peak) - 1e3 * apply_trans(shift, true)
    assert np.abs(step).max() <= 0.55 * image.affine[0, 0]


@pytest.mark.parametrize("orientation", ["fixed", "free"])
def test_region_time_courses_and_the_fitted_field(forward, patches, orientation):
    evoked = patches.data
    inverse = PEBInverse(forward, patches.noise_cov, orientation=orientation).fit(
        evoked
    )
    regions = Atlas(forward).regions
    signals = inverse.region_time_courses(evoked, regions)
    name = signals.ch_names[np.abs(signals.data).max(axis=1).argmax()]
    currents = inverse.apply(evoked, label=regions[name], vector=True).data
    left, values, right = np.linalg.svd(currents.reshape(-1, len(evoked.times)), False)
    total = (
        np.linalg.norm(left[:, 0].reshape(-1, 3), axis=1).sum() * values[0] * right[0]
    )
    assert_close(np.abs(signals.get_data(name)[0]), np.abs(total), 0.02)

    raw = mne.io.RawArray(evoked.data, evoked.info, first_samp=100)
    raw.set_annotations(mne.Annotations(0.1, 0, "mark"))
    as_raw = inverse.region_time_courses(raw, regions)
    assert_close(as_raw.get_data(), signals.data)
    assert_close(as_raw.annotations.onset, raw.annotations.onset)

    stc = inverse.apply(evoked, vector=True)
    rows = [forward.ch_names.index(each) for each in evoked.ch_names]
    expected = evoked.copy()
    expected.data = forward["sol"]["data"][rows] @ stc.data.reshape(
        -1, len(evoked.times)
    )
    eeg = expected.data[77:]
    eeg -= eeg.mean(axis=0)
    for kind in "meg", "eeg":
        assert_close(
            inverse.fitted_field(evoked).get_data(kind), expected.get_data(kind), 1e-4
        )


def test_a_volume_lies_where_mne_puts_it_on_the_mri(data, real_evokeds):
    sphere = 0, 0, 0.03, 0.04
    src = mne.setup_volume_source_space(
        None, 15.0, mri=data / "sample/T1.mgz", sphere=sphere, add_interpolator=False
    )
    model = (
        data / "sample/sample-trans.fif",
        src,
        mne.make_sphere_model(head_radius=None),
    )
    info = real_evokeds["Left visual"].info
    forward = mne.make_forward_solution(info, *model, eeg=False)
    values = np.eye(forward["nsource"])[:, [20]]
    stc = mne.VolSourceEstimate(values, [forward["src"][0]["vertno"]], 0, 1)
    ours, theirs = (
        nibabel.affines.apply_affine(
            image.affine, np.argwhere(image.get_fdata())[0, :3]
        )
        for image in (Atlas(forward).to_nifti(stc), stc.as_volume(src))
    )
    np.testing.assert_allclose(ours, theirs, atol=0.01)
    header = Atlas(forward, mne.Transform("mri", "mni_tal")).to_nifti(stc).header
    assert (
        header["descrip"] == b"MNI305" and header.get_value_label("sform_code") != "mni"
    )
