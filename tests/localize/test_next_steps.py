"""New data, atlases, single trials, images and second opinions, from known sources."""

import shutil

import mne
import nibabel
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from mne_peb import (
    Atlas,
    PEBInverse,
    datasets,
    localize,
    prepare_study,
    read_estimator,
    viz,
)
from mne_peb._forward.images import _blurred, in_whole_numbers
from mne_peb.exceptions import DataWarning, IgnoredWarning
from mne_peb.pipeline._cli import main
from tests.helpers import assert_close

from .test_changes import XYZ, Brain

MNI = ["mni_x", "mni_y", "mni_z"]


@pytest.fixture(scope="module")
def brain(head, off_mesh):
    return Brain(head, off_mesh)


@pytest.fixture(scope="module")
def trials(brain):
    """Two sources whose sizes vary from trial to trial, as the metadata say."""
    rng, times = np.random.default_rng(0), np.arange(80) / 200 - 0.1
    waves = 1e-7 * np.exp(-(((times - np.c_[[0.1, 0.15, 0]]) / 0.025) ** 2))
    sizes = rng.lognormal(0, 0.4, (40, 3)) * [1, 1, 0]
    epochs = brain.epochs(sizes[..., None] * waves, np.ones(40, int), rng, -0.1)
    epochs.metadata = pd.DataFrame(sizes[:, :2])
    return epochs


@pytest.fixture(scope="module")
def subject(tmp_path_factory):
    """The template as a subject, whose scanner's origin is elsewhere."""
    root = tmp_path_factory.mktemp("subjects")
    folder = root / "own" / datasets.write_template_subject(root)
    shutil.copytree(root / folder.name, folder)
    t1 = nibabel.load(folder / "mri/T1.mgz")
    affine = mne.transforms.translation(5, -20, 30) @ t1.affine
    nibabel.MGHImage(np.asarray(t1.dataobj), affine).to_filename(folder / "mri/T1.mgz")
    (folder / "mri/orig.mgz").unlink()
    (folder / "mri/transforms/talairach.xfm").unlink()
    return folder


@pytest.fixture(scope="module")
def result(trials, forward, subject):
    return localize(trials, forward, tmin=0, subject_folder=subject)


def test_time_courses_follow_each_trials_own_size(brain, trials, result):
    courses = result.time_courses(trials[::2])
    assert courses.ch_names == ["source 1", "source 2"]
    assert courses.metadata.equals(trials[::2].metadata)
    np.testing.assert_array_equal(courses.events, trials.events[::2])
    for (_, row), true in zip(
        result.peaks.iterrows(), brain.nearest(result.peaks), strict=True
    ):
        at_peak = courses.get_data(row["source"] - 1)[
            :, 0, courses.time_as_index(row["time"])[0]
        ]
        assert np.corrcoef(np.abs(at_peak), courses.metadata[true])[0, 1] > 0.8
        assert np.abs(at_peak.mean()) == pytest.approx(row["amplitude"], rel=0.3)
    np.testing.assert_allclose(result.cross_talk, np.eye(2), atol=0.02)


def test_new_data_get_the_baseline_and_must_have_the_channels(trials, result, tmp_path):
    result.save(tmp_path / "saved.h5")
    assert b"T1.mgz" not in (tmp_path / "saved.h5").read_bytes()
    shifted = trials[:2]
    shifted._data += 1e-11 * np.arange(shifted.info["nchan"])[:, None]
    ours = read_estimator(tmp_path / "saved.h5").apply(shifted)
    expected = result.pooled["auto"].apply(trials[:2].apply_baseline())
    np.testing.assert_allclose(ours[1].data, expected[1].data, atol=1e-13)
    name = result.pooled["auto"].ch_names_[3]
    with pytest.raises(ValueError, match=f"lack channels that the fit used: {name}"):
        result.time_courses(trials[:2].drop_channels(name))
    with pytest.warns(DataWarning, match="signals are not independent"):
        result.pooled["auto"].region_time_courses(trials[:2], result.atlas.regions)


def test_a_baseline_must_be_whole_and_averages_give_a_list(trials, result):
    with pytest.raises(ValueError, match="is not within these data"):
        result.time_courses(trials.copy().crop(-0.02))
    first, second = result.time_courses([trials[:2].average(), trials[2:6].average()])
    assert (first.nave, second.nave) == (2, 4)


def test_a_recording_without_one_condition_keeps_the_fits_codes(spikes, forward):
    raw, onsets = spikes.copy(), spikes.annotations.onset
    raw.set_annotations(mne.Annotations(onsets, 0, ["s/a", "s/b"] * 4))
    result = localize(raw, forward, conditions="s", prior="ebb", baseline=(None, -0.1))
    courses = result.time_courses(raw.set_annotations(raw.annotations[1::2]))
    assert courses.event_id == {"s/b": 2} and set(courses.events[:, 2]) == {2}


def test_a_maps_peaks_have_time_courses_in_the_fits_band(trials, forward):
    result = localize(trials, forward, prior="ebb", band=(2, 20), n_peaks=2)
    values = result.time_courses(trials).get_data()
    power = np.mean(np.abs(np.fft.rfft(values * np.hanning(80))) ** 2, axis=(0, 1))
    assert values.shape == (40, 2, 80) and power[16:].sum() < 1e-3 * power.sum()
    with pytest.raises(ValueError, match="no credible region"):
        result.credible_image(1)


def test_images_are_on_the_t1_and_peak_at_the_scanner_coordinates(result, subject):
    row, t1 = result.peaks.iloc[0], nibabel.load(subject / "mri/T1.mgz")
    scanner = result.peaks[["scanner_x", "scanner_y", "scanner_z"]].to_numpy()
    np.testing.assert_allclose(
        scanner - result.peaks[MNI].to_numpy(), [[5, -20, 30]] * 2, atol=0.1
    )
    for image in result.to_nifti(), result.credible_image(row["source"]):
        assert image.shape == t1.shape and np.allclose(image.affine, t1.affine)
        peak = np.unravel_index(np.argmax(image.dataobj), image.shape)
        away = nibabel.affines.apply_affine(image.affine, peak) - scanner
        assert np.linalg.norm(away, axis=1).min() < 8
    ball = 4 / 3 * np.pi * (1e3 * row["radius"]) ** 3
    assert 0.4 * ball < np.count_nonzero(image.dataobj) < 1.1 * ball


def test_mnes_functions_work_on_the_written_template(result, trials, subject):
    root, name, row = subject.parents[1], subject.name, result.peaks.iloc[0]
    label = result.credible_label(row["source"])
    centre = label.center_of_mass(subjects_dir=root)
    mni = mne.vertex_to_mni(centre, int(label.hemi == "rh"), name, root)
    assert np.linalg.norm(mni - row[MNI].to_numpy(float)) < 1e3 * row["radius"]
    dipoles = result.pooled["auto"].dipoles(result.findings["auto"][0].evoked)
    np.testing.assert_allclose(
        dipoles[0].to_mni(name, result.trans, root)[0],
        row[MNI].to_numpy(float),
        atol=0.1,
    )
    assert len(mne.read_labels_from_annot(name, subjects_dir=root)) == 70
    shares = [float(each.split()[1][:-1]) for each in row["regions"].split(", ")]
    assert row["region"] in row["regions"] and 80 < sum(shares) < 102


def test_a_second_opinion_is_mnes_own(result):
    table, evoked = result.second_opinion(), result.findings["auto"][0].evoked
    noise = mne.Covariance(
        result.noise_cov.data, result.noise_cov.ch_names, [], [], 1000
    )
    operator = mne.minimum_norm.make_inverse_operator(
        evoked.info, result.forward, noise
    )
    stc = mne.minimum_norm.apply_inverse(evoked, operator)
    for index, row in table.iterrows():
        peak = stc.data[:, stc.time_as_index(row["time"], True)[0]].argmax()
        away = result.forward["source_rr"][peak] - result.peaks.loc[
            index, XYZ
        ].to_numpy(float)
        assert row["dSPM_distance"] == pytest.approx(np.linalg.norm(away))
        assert row["dipole_distance"] < 0.02 and row["dipole_explains"] > 0.7


def test_the_dipole_scan_is_mnes_music_on_one_sample(result):
    row, evoked = result.second_opinion().iloc[0], result.findings["auto"][0].evoked
    noise = mne.Covariance(
        result.noise_cov.data, result.noise_cov.ch_names, [], [], 1000
    )
    sample = evoked.copy().crop(row["time"], row["time"])
    (dipole,) = mne.beamformer.rap_music(sample, result.forward, noise, 1)
    away = dipole.pos[0] - result.peaks.loc[row.name, XYZ].to_numpy(float)
    assert row["dipole_distance"] == pytest.approx(np.linalg.norm(away))


def test_a_map_in_16_bits_keeps_its_values_and_its_zeros(result, tmp_path):
    image = result.to_nifti()
    nibabel.save(in_whole_numbers(image), tmp_path / "map.nii")
    read, values = nibabel.load(tmp_path / "map.nii"), np.asarray(image.dataobj)
    stored = read.get_fdata(dtype=np.float32)
    assert np.abs(stored - values).max() < 1e-4 * values.max()
    assert not stored[values == 0].any()
    np.testing.assert_allclose(read.affine, image.affine, atol=1e-4)


def test_a_blur_is_scipys():
    volume = np.random.default_rng(0).random((9, 14, 11), np.float32)
    expected = ndimage.gaussian_filter(volume, (1, 2, 3), mode="constant")
    np.testing.assert_allclose(_blurred(volume, (1, 2, 3)), expected, 1e-5)


@pytest.mark.parametrize("options", [{}, dict(loose=0.2, depth=0.5)])
def test_kernels_are_rebuilt_unless_the_forward_has_changed(
    patches, forward, tmp_path, options, two_sources_at_most
):
    own = forward.copy()
    fit = PEBInverse(own, patches.noise_cov, prior="auto", **options).fit(patches.data)
    fit.save(tmp_path / "small.h5")
    own["sol"]["data"] = own["_orig_sol"] = own["sol"]["data"] * 2
    fit.save(tmp_path / "whole.h5")
    for name in "small.h5", "whole.h5":
        read = read_estimator(tmp_path / name)
        assert_close(read.kernel_, fit.kernel_, 1e-9)
        assert_close(read.estimate(patches.data).data, fit.estimate(patches.data).data)
    small, whole = ((tmp_path / n).stat().st_size for n in ("small.h5", "whole.h5"))
    assert whole - small > 0.9 * fit.record_.posteriors[0].kernel.nbytes


def test_processes_do_not_change_trials_or_conditions(spikes, forward):
    epochs = mne.Epochs(
        spikes, tmin=-0.4, tmax=0.1, baseline=(None, -0.1), preload=True
    )
    epochs = epochs[:4]
    epochs.events[::2, 2], epochs.event_id = 2, dict(a=1, b=2)
    options = dict(each_trial=True, fit_alone=True, tmin=-0.05, prior="ebb")
    one, two = (localize(epochs, forward, n_jobs=n, **options).peaks for n in (None, 2))
    pd.testing.assert_frame_equal(one, two, rtol=1e-9, atol=0)
    assert one["trial"].dropna().tolist() == [0, 1, 2, 3]
    with pytest.raises(ValueError, match="n_jobs"):
        localize(epochs, forward, n_jobs=0)


def test_one_latency_and_a_negative_statistic_are_drawn_as_they_are(result):
    assert result.plot(time=0.1).get_suptitle() == "A, 100 ms"
    with pytest.raises(ValueError, match="time, in seconds"):
        result.plot(time=100)
    t = result.findings["auto"][0].map * -1e9
    for draw in viz.plot_cortex, viz.plot_glass_brain:
        bar = draw(t, result.forward).axes[-1]
        assert min(*bar.get_xlim(), *bar.get_ylim()) < -1


def halves(subject="fsaverage"):
    """Each hemisphere's front and back, with vertices beyond the template's."""
    labels = []
    for hemi, space in zip(("lh", "rh"), datasets.load_template().src, strict=True):
        for name, sign in ("front", 1), ("back", -1):
            vertices = np.r_[
                np.flatnonzero(sign * (space["rr"][:, 1] + 0.06) > 0), 160000 + sign
            ]
            labels.append(
                mne.Label(vertices, hemi=hemi, name=f"{name}-{hemi}", subject=subject)
            )
    return labels


def test_fsaverages_labels_name_the_rows_and_a_studys_regions(
    trials, forward, volume_forward
):
    result = localize(trials, forward, prior="ebb", n_peaks=2, atlas=halves())
    assert set(result.peaks["region"]) == {"front-lh", "front-rh"}
    atlas = Atlas(volume_forward, mne.Transform("mri", "mni_tal"), halves())
    x = atlas.to_mni(volume_forward["source_rr"])[:, 0]
    assert (
        x[atlas.regions["front-lh"]].mean()
        < -10
        < 10
        < x[atlas.regions["front-rh"]].mean()
    )
    study = prepare_study(dict(a=trials[:20], b=trials[20:]), forward, atlas=halves())
    assert set(study.regions()["region"]) == {label.name for label in halves()}


def test_an_atlas_by_name_or_file_and_wrong_ones(trials, forward, subject, tmp_path):
    def run(atlas):
        average = trials.average()
        return localize(
            average, forward, prior="iid", atlas=atlas, subject_folder=subject
        )

    for hemi in "lh", "rh":
        for folder, count in (subject / "label", 10242), (tmp_path, 777):
            codes, colours = (
                np.arange(count) % 2,
                np.array([[9, 0, 0, 0], [0, 9, 0, 0]]),
            )
            path = folder / f"{hemi}.two.annot"
            nibabel.freesurfer.write_annot(path, codes, colours, ["Medial_wall", "odd"])
    for atlas in "two", subject / "label/rh.two.annot":
        assert list(run(atlas).atlas.regions) == ["odd-lh", "odd-rh"]
    for atlas, match in [
        ("three", "no atlas 'three'.*aparc, two"),
        (tmp_path / "lh.two.annot", "777 vertices"),
        (halves("bert"), "of subject 'bert'"),
        (halves(None), "vertices that this cortex lacks"),
    ]:
        with pytest.raises(ValueError, match=match):
            run(atlas)


@pytest.fixture(scope="module")
def spikes(brain):
    """Eight spikes that begin on the left, and reach the right after 30 ms."""
    onsets, times = 1 + 2.0 * np.arange(8), np.arange(7000) / 200
    signals = np.zeros((1, 3, len(times)))
    for source, lag in enumerate([0, 0.03]):
        signals[0, source] = 3e-7 * np.exp(
            -(((times - np.c_[onsets] - lag) / 0.012) ** 2)
        ).sum(0)
    raw = mne.io.RawArray(
        brain.values(signals, np.random.default_rng(4))[0], brain.info
    )
    return raw.set_annotations(mne.Annotations(onsets, 0, "spike"))


def test_spikes_cluster_and_one_source_follows_the_other(
    brain, spikes, forward, tmp_path
):
    result = localize(
        spikes, forward, conditions="spike", each_trial=True, tmin=-0.05, tmax=0.1
    )
    clusters = result.clusters.sort_values("time")
    assert brain.nearest(clusters) == [0, 1] and list(clusters["n_trials"]) == [8, 8]
    assert pd.isna(clusters["follows"].iloc[0])
    assert clusters["follows"].iloc[1] == clusters["source"].iloc[0]
    assert clusters["lag"].iloc[1] == pytest.approx(0.03, abs=0.006)
    average = result.peaks[result.peaks["trial"].isna()]
    assert set(average["source"]) == set(clusters["source"])
    assert result.time_courses(spikes).get_data().shape == (8, 2, 201)
    result.save(tmp_path / "saved.h5")
    assert read_estimator(tmp_path / "saved.h5").peaks.equals(result.peaks)
    assert len(result.plot_trials().axes) == 4


def test_one_bad_trial_does_not_stop_the_rest(spikes, forward, tmp_path):
    epochs = mne.Epochs(
        spikes, tmin=-0.4, tmax=0.1, baseline=(None, -0.1), preload=True
    )[:3]
    epochs._data[1, 5, 7] = np.nan
    with pytest.warns(IgnoredWarning, match="Trials without a fit: 1"):
        result = localize(epochs, forward, each_trial=True, tmin=-0.05, prior="ebb")
    assert result.peaks["trial"].dropna().tolist() == [0, 2]
    with pytest.raises(ValueError, match="each_trial needs trials"):
        localize(spikes, forward, each_trial=True)

    epochs.save(tmp_path / "in-epo.fif")
    forward.save(tmp_path / "in-fwd.fif")
    paths = (
        tmp_path / "in-epo.fif",
        "--forward",
        tmp_path / "in-fwd.fif",
        "--out",
        tmp_path / "o",
    )
    assert (
        main(
            ["run", *map(str, paths), *"--each-trial --prior ebb --no-figures".split()]
        )
        == 0
    )
    table = pd.read_csv(tmp_path / "o/peaks-table.tsv", sep="\t")
    assert table["trial"].dropna().tolist() == [0, 2]
    assert (tmp_path / "o/clusters-table.tsv").is_file()


def test_a_warning_of_many_subjects_comes_once(trials, forward):
    averages = [trials[:20].average(), trials[20:].average()]
    for name, each in zip("AB", averages, strict=True):
        each.nave, each.comment = 1, name
    with pytest.warns(DataWarning) as caught:
        prepare_study(dict(a=averages, b=averages), forward)
    assert [str(each.message)[:14] for each in caught] == ["a, b: The nave"]
