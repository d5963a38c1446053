"""Every figure takes MNE's ``axes`` and ``show``."""

import warnings
from functools import partial

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest

import mne_peb
from mne_peb import (
    AnatomyGroup,
    Atlas,
    PEBInverse,
    cluster_test,
    compare_models,
    read_estimator,
    viz,
)
from mne_peb.priors import Focal
from tests.io.saved import folder_of


def saved(name):
    return read_estimator(folder_of(1) / f"{name}.h5")


def plots(head, forward, volume_forward, patches):
    """Give each plot with its data, and the number of axes that it takes."""
    data, info, states = saved("data")
    raw, inverse = mne.io.RawArray(data, info), saved("inverse")
    stc, search = inverse.apply(raw), saved("coreg-states")
    table = saved("anatomy").results_.replace({"other": 3})
    noisy = table.assign(delta_cv=table["delta_cv"] * 1.1)
    group = AnatomyGroup([table, noisy])
    atlas = Atlas(forward)
    evoked = patches.data
    fitted = PEBInverse(forward, patches.noise_cov).fit(evoked)
    peaks = atlas.locate(fitted.peaks(evoked)).assign(radius=0.02)
    sampled = PEBInverse(forward, patches.noise_cov, prior=Focal(max_sources=2), rng=0)
    with warnings.catch_warnings(action="ignore"):
        sources = sampled.fit(evoked).peaks(evoked, n_peaks=1)
    volume = PEBInverse(volume_forward).fit(evoked).source_rms_
    noise = np.random.default_rng(0).standard_normal((6, 20484, 1))
    maps = [mne.SourceEstimate(each, [np.arange(10242)] * 2, 0, 1) for each in noise]
    levels = dict(subject=range(6), condition=["a", "b"], time=np.arange(5) / 100)
    courses = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(False)
    courses["current"] = noise[0, : len(courses), 0] * 1e-9
    changes = pd.DataFrame(dict(subject=["a", "b"], source=1, change=[-2.0, -3.5]))
    few = dict(bands=dict(beta=(13, 30)), regions=Atlas(forward).regions)
    rest = mne.io.RawArray(np.tile(evoked.data, 10), evoked.info)
    halves = mne_peb.StateSequence.from_windows(rest, 2)
    spectra = mne_peb.source_spectra(fitted, rest, halves, refit=False, **few)
    edges = mne_peb.region_connectivity(
        fitted, rest, halves, refit=False, n_surrogates=0, **few
    )
    portraits = mne_peb.StatePortraits(spectra, halves, edges)
    return [
        (partial(viz.plot_spectra, spectra, state=0), 1),
        (partial(viz.plot_connections, edges), 3),
        (partial(viz.plot_portrait, portraits, 0), 6),
        (partial(viz.plot_group_courses, courses, (0.01, 0.03)), 2),
        (partial(viz.plot_group_changes, changes), 1),
        (partial(viz.plot_clusters, cluster_test(maps)), 6),
        (partial(viz.plot_evidence_over_time, pd.DataFrame(dict(a=[0], b=[1]))), 1),
        (partial(viz.plot_cortex, fitted.source_rms_, atlas, peaks=peaks), 6),
        (partial(viz.plot_slices, volume, volume_forward, peaks=peaks), 1),
        (partial(viz.plot_peaks, peaks, truth=np.eye(3)), 1),
        (partial(viz.plot_waves, sampled.waves(), sources), 1),
        (partial(viz.plot_cortex, sampled.source_rms_, atlas, peaks=sources), 6),
        (partial(viz.plot_sensors, head.info, forward), 3),
        (partial(viz.plot_fit, evoked, fitted.fitted_field(evoked)), 8),
        (
            partial(
                viz.plot_regions, fitted.region_time_courses(evoked, atlas.regions)
            ),
            1,
        ),
        (partial(viz.plot_glass_brain, stc, inverse.forward, truth=np.eye(3) / 50), 3),
        (partial(viz.plot_time_courses, stc), 1),
        (partial(viz.plot_evidence, compare_models([inverse])), 1),
        (partial(viz.plot_state_maps, states, raw), 2),
        (partial(viz.plot_state_statistics, states), 2),
        (partial(viz.plot_divergence, 1 - np.eye(2)), 1),
        (partial(viz.plot_head_move, search), 3),
        (partial(viz.plot_pose_profiles, search), 1),
        (partial(viz.plot_pose_posterior, search), 1),
        (partial(viz.plot_chains, saved("coreg")), 1),
        (partial(viz.plot_meshes, dict(true=head.src), ["true"]), 1),
        (partial(viz.plot_anatomy_subject, saved("anatomy")), 2),
        (partial(viz.plot_anatomy_group, group), 4),
        (partial(viz.plot_anatomy_resolution, group), 2),
        (partial(viz.plot_anatomy_conditions, dict(a=group)), 2),
        (states.plot, 1),
        (saved("segmenter").plot_selection, 2),
        (saved("kalman").plot_convergence, 1),
    ]


def test_plots_draw_into_the_given_axes(head, forward, volume_forward, patches):
    every = plots(head, forward, volume_forward, patches)
    assert {plot.func.__name__ for plot, _ in every[:-3]} == set(viz.__all__) - {
        "view_cortex"
    }
    for plot, count in every:
        figure, axes = plt.subplots(1, count)
        assert plot(axes=axes) is figure and plt.get_fignums() == [figure.number]
        # nilearn draws into axes of its own, in the given ones' places.
        drawn = [
            ax for top in figure.axes for ax in (top, *top.child_axes) if ax.has_data()
        ]
        assert len(drawn) >= count
        with pytest.raises(ValueError, match=f"axes must be {count} matplotlib Axes"):
            plot(axes=[*np.ravel(axes), figure.gca()])
        plt.close(figure)


def test_a_figure_is_shown_only_on_request(monkeypatch):
    shown = []
    monkeypatch.setattr("mne.viz.utils.plt_show", lambda: shown.append(True))
    table = pd.DataFrame(dict(free_energy=[0, 1], probability=[0.27, 0.73]))
    viz.plot_evidence(table)
    assert not shown
    viz.plot_evidence(table, show=True)
    assert shown
