import mne
import numpy as np
import pytest
from scipy import sparse, stats
from scipy.linalg import expm
from scipy.sparse.csgraph import laplacian

from mne_peb import PEBInverse, compare_models
from mne_peb._forward.neighbours import adjacency
from mne_peb._forward.sources import read_sources
from mne_peb._inverse.priors import PRIORS
from mne_peb.simulation import simulate_patches
from tests.helpers import assert_close, fixed_gain, peak_error, write_coarse_subject


@pytest.fixture(scope="module")
def grads(patches):
    return patches.data.copy().pick("grad").del_proj()


@pytest.fixture(scope="module")
def green(forward):
    sources, _ = read_sources(forward)
    return expm(-0.6 * laplacian(adjacency(sources.edges, len(sources)).toarray()))


@pytest.mark.parametrize("prior", [name for name in PRIORS if PRIORS[name].linear])
def test_posterior_equals_the_dense_formula(forward, patches, grads, green, prior):
    inverse = PEBInverse(forward, patches.noise_cov, prior=prior, n_temporal_modes=None)
    weights = inverse.fit(grads).hyperparameters_
    if prior == "loreta":
        source = weights[0] * np.eye(len(green)) + weights[1] * green
    elif inverse.patches_ is not None:
        source = green[:, inverse.patches_] * weights @ green[inverse.patches_]
    else:
        source = np.diag(inverse.source_variance_.data[:, 0])
    gain = fixed_gain(forward, grads.ch_names)
    noise = patches.noise_cov.copy().pick_channels(grads.ch_names).data
    covariance = gain @ source @ gain.T + inverse.noise_levels_["grad"] * noise
    kernel = source @ gain.T @ np.linalg.inv(covariance)
    std = np.sqrt(np.diag(source - kernel @ gain @ source))
    mean = kernel @ grads.data
    assert_close(inverse.kernel_, kernel, 1e-3)
    assert_close(inverse.apply(grads).data, mean, 1e-3)
    assert_close(inverse.source_std_.data[:, 0], std, 1e-3)
    assert_close(
        inverse.source_rms_.data[:, 0], np.sqrt(np.mean(mean**2, axis=1)), 1e-3
    )
    explained = 1 - np.sum((grads.data - gain @ mean) ** 2) / np.sum(grads.data**2)
    assert inverse.variance_explained_ == pytest.approx(explained, abs=1e-3)
    scale = noise[0, 0]
    density = stats.multivariate_normal(cov=covariance / scale).logpdf(
        grads.data.T / scale**0.5
    )
    assert inverse.accuracy_ == pytest.approx(density.sum(), abs=0.5)
    assert inverse.free_energy_ == pytest.approx(
        inverse.accuracy_ - inverse.complexity_
    )
    peak, size = std.argmax(), std.max()
    probability = inverse.posterior_probability(grads, threshold=size).data[peak]
    assert_close(probability, stats.norm.sf(size, abs(mean[peak]), size), 2e-3)


def test_iid_equals_mnes_minimum_norm(forward, patches, grads):
    cov = patches.noise_cov.copy().pick_channels(grads.ch_names)
    inverse = PEBInverse(forward, cov, prior="iid").fit(grads)
    gain = fixed_gain(forward, grads.ch_names) / np.sqrt(cov.data[0, 0])
    signal = inverse.hyperparameters_[0] * np.sum(gain**2) / len(gain)
    operator = mne.minimum_norm.make_inverse_operator(
        grads.info, forward, cov, fixed=True, depth=None
    )
    theirs = mne.minimum_norm.apply_inverse(
        grads, operator, inverse.noise_levels_["grad"] / signal, "MNE"
    )
    assert_close(inverse.apply(grads).data, theirs.data, 1e-5)


def test_error_bars_cover_sources_drawn_from_the_prior(forward, grads):
    rng, gain = np.random.default_rng(0), fixed_gain(forward, grads.ch_names)
    currents = rng.normal(0, 1e-9, (gain.shape[1], 400))
    evoked = mne.EvokedArray(
        gain @ currents + rng.normal(0, 1e-12, (len(gain), 400)), grads.info
    )
    inverse = PEBInverse(forward, prior="iid", n_temporal_modes=None).fit(evoked)
    scores = (inverse.apply(evoked).data - currents) / inverse.source_std_.data
    assert np.mean(np.abs(scores) < 1.96) == pytest.approx(0.95, abs=0.01)


def test_each_sensor_type_gets_its_own_noise_level(forward, patches):
    evoked, rng = patches.data.copy(), np.random.default_rng(0)
    eeg = mne.pick_types(evoked.info, eeg=True)
    std = np.sqrt(np.diag(patches.noise_cov.data))[eeg, None]
    evoked.data[eeg] += 3 * std * rng.standard_normal((len(eeg), len(evoked.times)))
    inverse = PEBInverse(forward, patches.noise_cov, prior="sbl", n_temporal_modes=None)
    levels = inverse.fit(evoked).noise_levels_
    assert levels == pytest.approx(dict(grad=1, mag=1, eeg=10), rel=0.15)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.filterwarnings("ignore:The prior ignores")
@pytest.mark.usefixtures("two_sources_at_most")
def test_free_orientations_on_a_volume(volume_forward, patches, prior):
    inverse = PEBInverse(
        volume_forward, patches.noise_cov, prior=prior, patches=100, rng=0
    )
    vector = inverse.fit(patches.data).apply(patches.data, vector=True)
    assert isinstance(vector, mne.VolVectorSourceEstimate)
    assert_close(vector.data.reshape(-1, 161), inverse.kernel_ @ patches.data.data)
    assert_close(inverse.apply(patches.data).data, vector.magnitude().data)
    assert peak_error(vector.magnitude(), volume_forward, patches.positions) < 0.04
    probability = inverse.posterior_probability(patches.data).data
    assert 0 <= probability.min() and 0.5 < probability.max() <= 1


def test_vectors_of_a_fixed_fit_point_along_the_normals(forward, patches):
    inverse = PEBInverse(forward).fit(patches.data)
    vector = inverse.apply(patches.data, vector=True)
    normal, _ = vector.project("normal", src=forward["src"])
    assert_close(normal.data, inverse.apply(patches.data).data)


def test_evidence_prefers_the_users_component_that_is_right(head, forward, off_mesh):
    truth = simulate_patches(head.info, off_mesh, 1, rng=3)
    distance = np.linalg.norm(forward["source_rr"] - truth.positions, axis=1)
    near = (distance < 0.025).astype(float)
    vertices = [space["vertno"] for space in forward["src"]]
    stc = mne.SourceEstimate(near[:, None], vertices, 0, 1)
    sides = zip(vertices, np.split(near, [len(vertices[0])]), ("lh", "rh"), strict=True)
    left, right = (mne.Label(v[inside > 0], hemi=hemi) for v, inside, hemi in sides)
    forms = [near, stc, left + right, np.diag(near), sparse.diags_array(near)]
    fits = [PEBInverse(forward, prior=["iid", form]).fit(truth.data) for form in forms]
    for fit in fits[1:]:
        assert_close(fit.kernel_, fits[0].kernel_)
        assert_close(fit.source_std_.data, fits[0].source_std_.data)
    wrong = PEBInverse(forward, prior=["iid", 1.0 * (distance > 0.08)]).fit(truth.data)
    table = compare_models(dict(right=fits[0], wrong=wrong))
    assert table.loc["right", "probability"] > 0.999 and table["delta"].max() == 0


@pytest.mark.parametrize(
    "change",
    [
        dict(n_spatial_modes=40),
        dict(n_temporal_modes=8),
        dict(tmax=0.4),
        dict(noise_cov=None),
    ],
)
def test_fits_of_different_data_do_not_compare(forward, patches, change):
    fits = [PEBInverse(forward, patches.noise_cov) for _ in range(2)]
    fits[1].set_params(**change)
    with pytest.raises(ValueError, match="only on the same data"):
        compare_models([fit.fit(patches.data) for fit in fits])


def test_containers_agree(forward, patches):
    evoked = patches.data.copy().apply_baseline((None, None))
    raw = mne.io.RawArray(evoked.data, evoked.info)
    epochs = mne.EpochsArray(evoked.data[None], evoked.info)
    cov = mne.Covariance(np.cov(evoked.data, ddof=0), evoked.ch_names, [], [], 161)
    inverse = PEBInverse(forward, patches.noise_cov, n_temporal_modes=None)
    expected = inverse.fit(evoked).apply(evoked).data
    for inst, info in (raw, None), (epochs, None), (cov, evoked.info):
        inverse.fit(inst, info=info)
        assert_close(inverse.apply(raw).data, expected)
    assert_close(inverse.apply(epochs)[0].data, expected)
    inverse.set_params(n_temporal_modes=16)
    assert_close(inverse.fit(epochs).kernel_, inverse.fit(evoked).kernel_)


def test_window_band_and_shared_prior(head, forward, off_mesh):
    spots = [
        np.linalg.norm(off_mesh["source_rr"] - (x, 0, 0.09), axis=1).argmin()
        for x in (-0.04, 0.04)
    ]
    both = simulate_patches(
        head.info, off_mesh, spots, snr_db=10, rng=0
    )  # 10 and 40 Hz

    def fit(inst, **settings):
        return PEBInverse(forward, both.noise_cov, n_temporal_modes=4, **settings).fit(
            inst
        )

    cropped = both.data.copy().crop(0.2, 0.6)
    assert_close(fit(both.data, tmin=0.2, tmax=0.6).kernel_, fit(cropped).kernel_)
    for band, position in zip([(5, 15), (35, 45)], both.positions, strict=True):
        assert (
            peak_error(fit(both.data, band=band).source_rms_, forward, [position])
            < 0.025
        )
    apart = [
        simulate_patches(head.info, off_mesh, [spot], snr_db=10, rng=0)
        for spot in spots
    ]
    shared = fit([each.data for each in apart])
    assert shared.n_samples_ == 8
    for each in apart:
        assert peak_error(shared.apply(each.data), forward, each.positions) < 0.025


def test_depth_weighting_is_a_diagonal_prior(forward, grads):
    power = np.sum(fixed_gain(forward, grads.ch_names) ** 2, axis=0)
    weights = np.maximum(power / power.max(), 0.01) ** -0.8
    weighted = PEBInverse(forward, prior="iid", depth=0.8).fit(grads)
    assert_close(
        weighted.kernel_, PEBInverse(forward, prior=weights).fit(grads).kernel_
    )


def test_more_patch_sets_find_more_evidence(forward, patches):
    one, many, again = (
        PEBInverse(
            forward,
            prior="ard",
            patches=30,
            move_patches=False,
            n_patch_sets=count,
            rng=0,
        ).fit(patches.data)
        for count in (1, 8, 8)
    )
    assert many.free_energy_ == again.free_energy_ > one.free_energy_


@pytest.mark.filterwarnings("ignore:Plotting source estimates with the matplotlib")
def test_estimates_work_with_mne(forward, patches, tmp_path):
    subject = write_coarse_subject(tmp_path)
    inverse = PEBInverse(forward).fit(patches.data)
    stc, label = (
        inverse.apply(patches.data),
        mne.Label(np.arange(100), hemi="rh", subject=subject),
    )
    assert_close(
        inverse.apply(patches.data, label=label).data, stc.in_label(label).data
    )
    course = stc.extract_label_time_course(label, forward["src"], mode="mean")
    assert_close(course[0], stc.in_label(label).data.mean(axis=0))
    stc.save(tmp_path / "estimate")
    assert_close(mne.read_source_estimate(tmp_path / "estimate").data, stc.data)
    morph = mne.compute_source_morph(
        stc, subject, subject, tmp_path, spacing=4, warn=False
    )
    assert morph.apply(stc).data.shape == (5124, 161)
    figure = stc.plot(
        subjects_dir=tmp_path,
        backend="matplotlib",
        smoothing_steps=30,
        spacing="ico3",
        initial_time=0.1,
    )
    assert figure.axes


@pytest.mark.parametrize(
    ("settings", "match"),
    [
        (dict(prior="lorreta"), "Did you mean 'loreta'"),
        (dict(prior=np.ones(3)), "must have shape"),
        (dict(prior=["iid", "sbl"]), "named component"),
        (dict(prior="gs", patches=[-1]), "patches must be"),
        (dict(tmin=5.0), "No clean sample"),
        (dict(band=(200, 300)), "hold only"),
        (dict(rank="most"), "rank must be"),
        (dict(loose=0.2, orientation="fixed"), "loose needs free sources"),
        (dict(noise_model="slow"), "noise_model must be"),
        (dict(depth=2), "depth must be"),
        (dict(n_spatial_modes=0), "n_spatial_modes must be"),
    ],
)
def test_bad_settings(forward, patches, settings, match):
    with pytest.raises(ValueError, match=match):
        PEBInverse(forward, **settings).fit(patches.data)


def test_a_prior_map_on_other_vertices(forward, patches):
    vertices = [np.arange(600, 1600), np.zeros(0, int)]
    other = mne.SourceEstimate(np.ones((1000, 1)), vertices, 0, 1)
    with pytest.warns(RuntimeWarning, match="of the prior map's 1000 vertices"):
        PEBInverse(forward, prior=["iid", other]).fit(patches.data)


def test_open_bands_and_the_name_of_the_fitted_prior(forward, patches):
    first, second = (
        PEBInverse(forward, band=(low, 40)).fit(patches.data) for low in (None, 0)
    )
    assert first.free_energy_ == second.free_energy_
    assert list(compare_models([first.set_params(prior="iid")]).index) == ["ebb"]


def test_loose_orientations_equal_mnes(forward, patches, grads):
    cov = patches.noise_cov.copy().pick_channels(grads.ch_names)
    inverse = PEBInverse(forward, cov, prior="iid", loose=0.2).fit(grads)
    surface = mne.convert_forward_solution(forward, surf_ori=True).pick_channels(
        grads.ch_names
    )
    gain = surface["sol"]["data"] * np.tile(np.sqrt([0.2, 0.2, 1]), forward["nsource"])
    signal = inverse.hyperparameters_[0] * np.sum(gain**2) / cov.data[0, 0] / len(gain)
    operator = mne.minimum_norm.make_inverse_operator(
        grads.info, forward, cov, loose=0.2, depth=None
    )
    lambda2 = inverse.noise_levels_["grad"] / signal
    theirs = mne.minimum_norm.apply_inverse(grads, operator, lambda2, "MNE", "vector")
    assert_close(inverse.apply(grads, vector=True).data, theirs.data, 1e-4)


@pytest.mark.parametrize("prior", ["loreta", "ard"])
@pytest.mark.filterwarnings("ignore:The prior ignores")
def test_nearly_no_looseness_is_a_fixed_orientation(forward, patches, prior):
    fixed, loose = (
        PEBInverse(
            forward, patches.noise_cov, prior=prior, loose=each, move_patches=False
        )
        for each in (None, 1e-9)
    )
    for each in fixed, loose:
        each.fit(patches.data)
    assert_close(
        *(e.apply(patches.data, vector=True).data for e in (loose, fixed)), 0.02
    )
    assert_close(loose.source_std_.data, fixed.source_std_.data, 0.02)


def test_loose_needs_a_surface(volume_forward, patches):
    with pytest.raises(ValueError, match="loose needs sources on a surface"):
        PEBInverse(volume_forward, loose=0.2).fit(patches.data)


def test_the_peaks_of_a_map(forward, patches):
    inverse = PEBInverse(forward, patches.noise_cov, tmax=0.5).fit(patches.data)
    table, stc = (
        inverse.peaks(patches.data),
        inverse.apply(patches.data).crop(None, 0.5),
    )
    power, points = np.sum(stc.data**2, axis=1), forward["source_rr"]
    assert 2 <= len(table) <= 10 and table[["probability", "radius"]].isna().all(
        axis=None
    )
    for row in table.itertuples():
        distance = np.linalg.norm(points - (row.x, row.y, row.z), axis=1)
        source = distance.argmin()
        assert power[source] == power[distance < 0.015].max()
        assert row.amplitude == pytest.approx(np.abs(stc.data[source]).max())
        assert row.time == pytest.approx(stc.times[np.abs(stc.data[source]).argmax()])
    (strongest,) = inverse.peaks(n_peaks=1)["amplitude"]
    assert strongest == pytest.approx(inverse.source_rms_.data.max())
