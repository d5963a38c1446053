"""Differences, induced power and steady responses, from known sources off the mesh."""

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

from mne_peb import localize, prepare_study, read_estimator
from mne_peb._data import band_segments
from mne_peb._multidipole import Segments
from mne_peb.exceptions import IgnoredWarning, NoSourceWarning
from mne_peb.pipeline._cli import main

XYZ = ["x", "y", "z"]
INDUCED = dict(measure="induced", band=(15, 30))
PLACES = [-0.045, 0.01, 0.08], [0.045, 0.01, 0.08], [0, -0.05, 0.06]
pytestmark = pytest.mark.filterwarnings("ignore::mne_peb.exceptions.NoSourceWarning")


class Brain:
    """Makes trials of brain noise, with signals at the three places."""

    def __init__(self, head, off_mesh):
        self.info = head.info
        fixed = mne.convert_forward_solution(off_mesh, force_fixed=True, surf_ori=True)
        self.gain = fixed["sol"]["data"]
        sizes = np.linalg.norm(self.gain / self.gain.std(axis=1, keepdims=True), axis=0)
        self.indices = []
        for place in PLACES:
            near = np.linalg.norm(fixed["source_rr"] - place, axis=1).argsort()[:8]
            self.indices.append(near[sizes[near].argmax()])
        self.places = fixed["source_rr"][self.indices]

    def values(self, signals, rng):
        count, _, n_times = signals.shape
        slow = signal.lfilter([1], [1, -0.7], rng.normal(size=(count, 100, n_times)))
        noise = self.gain[:, ::10][:, :100] @ slow * 2e-9
        noise += (
            0.3 * noise.std(axis=(0, 2), keepdims=True) * rng.normal(size=noise.shape)
        )
        return noise + self.gain[:, self.indices] @ signals

    def epochs(self, signals, codes, rng, tmin=-0.5):
        events = np.column_stack([1000 * np.arange(len(codes)), 0 * codes, codes])
        names = {name: code for code, name in enumerate("AB", 1) if code in codes}
        return mne.EpochsArray(
            self.values(signals, rng), self.info, events, tmin, names
        )

    def rhythms(self, decibels, codes, rng):
        """Change each source's rhythm after time zero, in the trials of A."""
        sos = signal.butter(4, (15, 30), "bandpass", fs=200, output="sos")
        signals = signal.sosfilt(sos, rng.normal(size=(len(codes), 3, 400)))[..., 100:]
        is_on = (codes == 1)[:, None, None] * (np.arange(300) >= 100)
        signals *= 3e-8 / signals.std() * 10 ** (np.c_[decibels] * is_on / 20)
        return self.epochs(signals, codes, rng)

    def nearest(self, rows):
        """Give each row's true source, which must be near."""
        distances = np.linalg.norm(rows[XYZ].to_numpy()[:, None] - self.places, axis=2)
        assert np.all(distances.min(axis=1) < 0.02)
        return distances.argmin(axis=1).tolist()


@pytest.fixture(scope="module")
def brain(head, off_mesh):
    return Brain(head, off_mesh)


@pytest.fixture(scope="module")
def responses(brain):
    """The first source is alike in both, and the second is in the 20 trials of A alone."""
    rng, codes = np.random.default_rng(0), np.repeat([1, 2], [20, 70])
    times = np.arange(80) / 200 - 0.1
    waves = 6e-8 * np.exp(-(((times - np.c_[[0.1, 0.2, 0]]) / 0.025) ** 2))
    sizes = rng.lognormal(0, 0.2, (90, 3)) * [1, 1, 0]
    sizes[codes == 2, 1] = 0
    return brain.epochs(sizes[..., None] * waves, codes, rng, -0.1)


@pytest.fixture(scope="module")
def differing(responses, forward):
    return localize(responses, forward, difference=("A", "B"), tmin=0)


@pytest.fixture(scope="module")
def falling(brain):
    return brain.rhythms([-6, 4, 0], np.arange(60) % 2 + 1, np.random.default_rng(1))


def test_only_the_source_that_differs_has_a_row_of_the_difference(brain, differing):
    tables = dict(list(differing.peaks.groupby("condition")))
    assert brain.nearest(tables["A - B"]) == [1]
    assert sorted(brain.nearest(tables["A"])) == [0, 1]
    assert brain.nearest(tables["B"]) == [0]
    row = differing.peaks.iloc[0]
    assert row["condition"] == "A - B" and row["onset"] < 0.2 < row["offset"]
    assert row["amplitude_low"] < 6e-8 < row["amplitude_high"]
    first = tables["A"].set_index("source")
    assert first["differs"][row["source"]] == row["probability"] > 0.9
    assert first["differs"][tables["B"]["source"].item()] < 0.2


def test_a_tag_lists_only_what_its_event_types_have(brain, responses, forward):
    epochs = responses.copy()
    epochs.events[55:, 2], epochs.event_id = 3, {"A": 1, "B/x": 2, "B/y": 3}
    result = localize(epochs, forward, difference=("A", "B"), tmin=0)
    assert brain.nearest(result.peaks[result.peaks["condition"] == "B"]) == [0]
    (ax,) = (ax for ax in result.plot_sources().axes if ax.get_title().startswith("1"))
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert np.corrcoef(lines["A - B"], lines["A"] - lines["B"])[0, 1] > 0.9


def test_a_difference_with_a_linear_prior_is_that_of_the_estimates(responses, forward):
    result = localize(responses, forward, difference=("B", "A"), prior="ebb")
    expected = result.estimates["B"].data - result.estimates["A"].data
    np.testing.assert_allclose(result.estimates["B - A"].data, expected, atol=1e-15)


def test_a_fall_and_a_rise_have_their_rows_and_intervals(
    brain, falling, forward, tmp_path
):
    result = localize(falling, forward, difference=("A", "B"), **INDUCED)
    rows = result.peaks.sort_values("change")
    assert brain.nearest(rows) == [0, 1] and set(rows["condition"]) == {"A - B"}
    assert np.all((rows["change_low"] < [-6, 4]) & (rows["change_high"] > [-6, 4]))
    values = result.estimates["A - B"].data[:, 0]
    extremes = forward["source_rr"][[values.argmin(), values.argmax()]]
    assert brain.nearest(pd.DataFrame(extremes, columns=XYZ)) == [0, 1]

    result.save(tmp_path / "saved.h5")
    saved = read_estimator(tmp_path / "saved.h5")
    assert saved.peaks.equals(result.peaks)
    maps = [
        ax.collections[0]
        for ax in saved.plot_sources().axes
        if ax.get_xlabel() == "Time (s)"
    ]
    assert len(maps) == 2 and all(each.norm.vmin == -each.norm.vmax for each in maps)


@pytest.mark.parametrize("n_items", [1, 30])
def test_an_evoked_oscillation_is_no_induced_power(brain, falling, forward, n_items):
    epochs = falling["A"]
    epochs.events[:, 2] = np.arange(len(epochs)) % n_items + 1
    epochs.event_id = {f"A/item{code}": code for code in range(1, n_items + 1)}
    wave = 2e-7 * np.sin(2 * np.pi * 20 * epochs.times) * (epochs.times > 0)
    epochs._data += np.outer(brain.gain[:, brain.indices[2]], wave)
    rows = localize(epochs, forward, conditions="A", **INDUCED).peaks
    rows = rows.drop_duplicates("source").sort_values("change")
    assert brain.nearest(rows) == [0, 1] and rows["change"].iloc[0] < -3


def test_steady_power_has_no_row_whatever_the_baselines_length(falling, forward):
    with pytest.warns(NoSourceWarning):
        result = localize(falling["B"].crop(-0.2), forward, **INDUCED)
    assert result.peaks.empty and {"change", "source"} <= set(result.peaks)


@pytest.fixture(scope="module")
def flicker(brain):
    """Thirty seconds with 12.3 Hz at a phase of 40 degrees, and its double at -70."""
    times = np.arange(6000) / 200
    signals = np.zeros((1, 3, len(times)))
    for frequency, size, phase in (12.3, 1e-8, 40), (24.6, 5e-9, -70):
        signals[0, 2] += size * np.cos(
            2 * np.pi * frequency * times + np.radians(phase)
        )
    return mne.io.RawArray(
        brain.values(signals, np.random.default_rng(2))[0], brain.info
    )


@pytest.mark.parametrize("form", ["whole", "gaps", "tiles"])
def test_harmonics_share_a_source_and_keep_their_phases(brain, flicker, forward, form):
    inst = flicker.copy()
    if form == "gaps":
        inst._data[:, 2000:2100] *= 100
        inst.set_annotations(mne.Annotations([10], [0.5], ["BAD"]))
    if form == "tiles":
        inst = mne.make_fixed_length_epochs(inst, 2, preload=True)
    rows = localize(inst, forward, frequencies=[12.3, 24.6]).peaks
    assert brain.nearest(rows) == [2]
    row = rows.iloc[0]
    assert row["amplitude_12.3Hz"] / row["amplitude_24.6Hz"] == pytest.approx(
        2, rel=0.2
    )
    assert 0.5e-8 < row["amplitude_12.3Hz"] < 2e-8
    # A source's sign is that of the mesh's own fold.
    errors = row[["phase_12.3Hz", "phase_24.6Hz"]].to_numpy(float) - [40, -70]
    assert abs(np.cos(np.radians(errors)).sum()) > 1.9


def test_unequal_shares_of_one_steady_response_do_not_differ(brain, flicker, forward):
    epochs = mne.make_fixed_length_epochs(flicker, 1, preload=True)
    epochs.events[::7, 2], epochs.event_id = 2, dict(A=1, B=2)
    rows = localize(epochs, forward, frequencies=[12.3], difference=("A", "B")).peaks
    assert "A - B" not in set(rows["condition"]) and set(brain.nearest(rows)) == {2}


def test_trials_that_are_not_loaded_give_the_same_change(falling, forward):
    raw = mne.io.RawArray(np.hstack(falling["A"].get_data()), falling.info)
    events = mne.make_fixed_length_events(raw, start=0.5, duration=1.5)
    lazy, loaded = (
        localize(
            mne.Epochs(raw, events, None, -0.5, 0.99, preload=p), forward, **INDUCED
        )
        for p in (False, True)
    )
    np.testing.assert_allclose(lazy.peaks["change"], loaded.peaks["change"], atol=0.1)


def test_another_frequency_has_no_row_and_a_join_is_named(flicker, forward):
    joined = mne.concatenate_raws([flicker.copy(), flicker.copy().crop(0, 5)])
    with pytest.warns((IgnoredWarning, NoSourceWarning)):
        result = localize(joined, forward, frequencies=[12.5])
    assert result.peaks.empty and any("join" in text for text in result.warnings)


@pytest.mark.parametrize(
    "options, match",
    [
        (dict(frequencies=[120]), "Nyquist"),
        (dict(frequencies=[1.2]), "cannot resolve 1.2 Hz"),
        (dict(frequencies=[12, 12.2]), "cannot resolve 12 from 12.2"),
        (dict(frequencies=[12], band=(8, 13)), "band cannot apply"),
        (dict(frequencies=[-3]), "Each of frequencies"),
        (dict(measure="induced"), "needs a band"),
        (dict(INDUCED, prior="ebb"), "needs one prior"),
        (dict(INDUCED, tmin=-0.3), "overlaps"),
        (dict(measure="induced", band=(0.5, 1.5)), "less than one cycle"),
        (dict(difference=("A", "A")), "two conditions"),
        (dict(difference=("A", "C")), "'C'"),
    ],
)
def test_what_cannot_be_answered_is_refused(falling, forward, options, match):
    with pytest.raises(ValueError, match=match):
        localize(falling, forward, **options)


def test_induced_power_needs_trials(falling, forward):
    with pytest.raises(ValueError, match="needs trials"):
        localize(falling.average(), forward, **INDUCED)
    with pytest.raises(ValueError, match="needs 6 trials"):
        localize(falling[:8], forward, **INDUCED)


@given(st.integers(0, 1000), st.integers(3, 20), st.integers(3, 20))
def test_the_spread_over_trials_is_welchs_or_the_pairs(seed, n_first, n_second):
    rng = np.random.default_rng(seed)
    for trials, test, counts in (
        (np.arange(n_first + n_second), stats.ttest_ind, [n_first, n_second]),
        (np.tile(np.arange(n_first), 2), stats.ttest_rel, [n_first] * 2),
    ):
        values, sides = rng.normal(size=(len(trials), 2)), np.repeat([1, -1], counts)
        segments = Segments(values[..., None], trials, sides)
        t = np.subtract(*segments.shares @ values)
        t /= np.linalg.norm(segments.influences(values), axis=0)
        options = dict(equal_var=False) if test is stats.ttest_ind else {}
        expected = test(values[sides > 0], values[sides < 0], **options).statistic
        np.testing.assert_allclose(t, expected)


@settings(max_examples=4)
@given(st.floats(18, 27), st.floats(0, 6))
def test_a_segments_squares_are_its_power_in_the_band(frequency, phase):
    wave = 3 * np.cos(2 * np.pi * frequency * np.arange(200) / 200 + phase)
    values = wave + 50 + np.arange(200)
    assert np.sum((values @ band_segments.band_basis(200, 200, (15, 30))) ** 2) == (
        pytest.approx(4.5, rel=0.02)
    )


@pytest.fixture(scope="module")
def subjects(brain):
    rng, codes = np.random.default_rng(3), np.arange(16) % 2 + 1
    return {
        f"{n:02}": brain.rhythms([-rng.uniform(5, 9), 0, 0], codes, rng)
        for n in range(7)
    }


def test_a_study_of_induced_power_by_the_command(brain, subjects, forward, tmp_path):
    for name, epochs in subjects.items():
        epochs.save(tmp_path / f"sub-{name}_epo.fif")
        forward.save(tmp_path / f"sub-{name}_fwd.fif")
    flags = "--difference A B --measure induced --band 15 30".split()
    assert main(["study", str(tmp_path), "--out", str(tmp_path / "out"), *flags]) == 0
    table = pd.read_csv(tmp_path / "out/group/sources-table.tsv", sep="\t")
    study = prepare_study(subjects, forward, **INDUCED)
    ours = study.difference_sources(("A", "B"))
    np.testing.assert_allclose(table["change"], ours["change"], rtol=1e-2)
    assert len(ours) == 1 and ours["mni_x"][0] < -25 and ours["change_high"][0] < 0
    assert (
        "Could not draw" not in (tmp_path / "out/group/group_report.html").read_text()
    )
    assert study.sources("B")[0].empty and len(study.sources("A")[0]) == 1
    with pytest.raises(ValueError, match="is for evoked responses"):
        study.test(("A", "B"))


def test_a_study_of_power_refuses_conditions_with_other_filters(subjects, forward):
    parts = {
        name: [epochs["A"].filter(None, 22, method="iir"), epochs["B"]]
        for name, epochs in list(subjects.items())[:2]
    }
    with pytest.raises(ValueError, match="prepared differently"):
        prepare_study(parts, forward, **INDUCED).difference_sources(("A", "B"))


def test_the_command_gives_pythons_change(falling, forward, tmp_path):
    falling.save(tmp_path / "in-epo.fif", fmt="double")
    forward.save(tmp_path / "in-fwd.fif")
    paths = (
        tmp_path / "in-epo.fif",
        "--forward",
        tmp_path / "in-fwd.fif",
        "--out",
        tmp_path / "o",
    )
    flags = "--difference A B --measure induced --band 15 30".split()
    assert main(["run", *map(str, paths), *flags]) == 0
    table = pd.read_csv(tmp_path / "o/peaks-table.tsv", sep="\t")
    ours = localize(falling, forward, difference=("A", "B"), **INDUCED).peaks
    np.testing.assert_allclose(table["change"], ours["change"], atol=0.2)
    report = (tmp_path / "o/report.html").read_text()
    assert "Could not draw" not in report and "Source 2" in report


@pytest.mark.filterwarnings("ignore::mne_peb.exceptions.PEBWarning")
def test_real_fists_lower_one_hand_areas_rhythm_and_raise_the_others(data):
    raw = mne.concatenate_raws(
        [
            mne.io.read_raw(data / f"fists/S002R{run:02d}.edf", preload=True)
            for run in (3, 7, 11)
        ]
    )
    options = dict(measure="induced", band=(8, 28), tmin=0.5, tmax=3.5)
    rows = localize(
        raw, montage="standard_1005", difference=("T2", "T1"), **options
    ).peaks
    for sign in -1, 1:
        own = rows[rows["change"] * sign > 0][["mni_x", "mni_y", "mni_z"]]
        assert np.linalg.norm(own - [40 * sign, -26, 54], axis=1).min() < 25


def test_real_faces_among_images_have_a_source_and_plain_images_none(data):
    rows = localize(
        data / "derived/ssvep-epo.fif", frequencies=[1.2, 2.4, 3.6, 4.8]
    ).peaks
    assert set(rows["condition"]) == {"faces"}
    first = rows[["mni_x", "mni_y", "mni_z"]].iloc[0]
    assert np.linalg.norm(first - [42, -66, -12]) < 20
