"""From a recording to its sources in one call."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral

import mne
import pandas as pd
from mne.channels import DigMontage

from .._base.checks import check_int, make_rng
from .._base.logging import recorded_warnings, texts_of
from .._base.mne_types import Estimate
from .._base.typing import Array, Band, PathLike, Rank, Seed, Verbose
from .._data.states.sequence import StateSequence
from .._forward.head import Head
from .._forward.parcellation import Parcellation
from .._inverse.priors import PriorSetting
from .._model_selection.comparison import compare_models
from .changes import difference_finding, pattern_findings
from .data import Source
from .describe import describe
from .fitting import Fits, findings_of, fit_priors
from .flags import Names
from .inputs import ForwardSource, GivenHead, Inputs, prepare_inputs
from .noise import NoiseSource
from .options import Options, Span
from .result import Localization
from .rhythms import check_rhythms, find_rhythms
from .table import all_peaks
from .trials import with_trials


def localize(
    inst: Source,
    forward: ForwardSource = None,
    noise_cov: NoiseSource = None,
    *,
    montage: PathLike | DigMontage | None = None,
    conditions: Names = None,
    tmin: float | None = None,
    tmax: float | None = None,
    band: Band | None = None,
    difference: Sequence[str] | None = None,
    measure: str = "evoked",
    frequencies: Sequence[float] | None = None,
    each_trial: bool = False,
    atlas: Parcellation | None = None,
    prior: PriorSetting = "auto",
    rng: Seed = None,
    spectra: bool = False,
    connectivity: bool = False,
    ch_types: Names = None,
    bads: Names = None,
    trust_types: bool = False,
    average_reference: bool | None = None,
    window: tuple[float, float] | None = None,
    baseline: Span | str | None = "auto",
    reject: Mapping[str, float] | str | None = "auto",
    stim_channel: str | None = None,
    trigger_mask: int | None = None,
    trigger_edges: str = "auto",
    ongoing: bool | None = None,
    states: StateSequence | None = None,
    fit_to: str = "auto",
    fit_alone: bool | None = None,
    diagonal_noise: bool | None = None,
    trial_noise: bool | None = None,
    deep: bool | None = None,
    rank: Rank = None,
    max_rank: Mapping[str, int] | None = None,
    orientation: str = "auto",
    loose: float | None = None,
    depth: float | None = None,
    source_weights: Estimate | Array | None = None,
    head: Head | None = None,
    subject_folder: PathLike | None = None,
    talairach: PathLike | None = None,
    source_error: float | None = None,
    mindist: float = 5.0,
    n_peaks: int | None = None,
    n_jobs: int | None = None,
    verbose: Verbose = None,
) -> Localization:
    """Find the sources of a recording, as ``mne-peb run`` does.

    What you leave open is decided from the data, and ``result.decisions`` says how and
    why. The other parameters are for overriding that. Your objects are not changed.

    Parameters
    ----------
    inst : path-like | Raw | Epochs | Evoked | list of Evoked
        The recording, in any format of :func:`read_recording`.
    forward : mne.Forward | path-like | Head | None
        The lead field, or the head to compute it from. None fits the fsaverage template.
    noise_cov : mne.Covariance | Raw | path-like | "white" | None
        The noise, or an empty room. None takes the baselines of the trials or averages, or
        a CTF average's plus-minus average. Ongoing data then have white noise.
    montage : str | path-like | DigMontage | None
        The electrodes' positions, as for :func:`apply_montage`.
    conditions : str | list of str | None
        The conditions, by name or tag. In a Raw: the annotations or trigger codes to cut
        trials around. None takes all, and of a Raw its power.
    tmin, tmax : float | None
        The time window of the fit, in seconds.
    band : tuple of float | None
        Its frequency band, in Hz.
    difference : pair of str | None
        Two conditions or tags. The table then also has the sources in which they differ,
        under the condition "A - B". Without ``conditions``, only these two are used.
    measure : "evoked" | "induced"
        "induced" finds the sources whose power in ``band`` changes: from the baseline to
        the window, or between the two of ``difference``. It needs trials.
    frequencies : list of float | None
        Find the sources of a steady response at these frequencies in Hz, which share them.
    each_trial : bool
        Also fit every trial alone, as for spikes. Their rows follow the average's, and have
        a ``trial``. See ``clusters`` in the result.
    atlas : str | path-like | list | None
        The regions: a parcellation's name in the subject's folder or in fsaverage's, its
        ``.annot`` files, or a list of :class:`mne.Label` of the subject or of fsaverage.
        None is Desikan-Killiany's.
    prior : str | Prior | list
        A name or an object of :mod:`mne_peb.priors`. Several are all fitted and ranked;
        :class:`mne_peb.priors.Components` adds them up instead.
    rng : int | numpy.random.Generator | None
        The seed of random patch sets and of surrogates; "auto" needs none. None is 0.
    spectra, connectivity : bool
        Also give those of :func:`source_spectra` and :func:`region_connectivity`, for each
        condition of trials or each state. A linear ``prior`` serves them too. Otherwise
        they take "ebb" and :class:`mne_peb.priors.EarlySBL`.

    Returns
    -------
    result : Localization
        The peaks, the estimates, the fits, and what was decided.

    Other Parameters
    ----------------
    ch_types : str | list of str | None
        Some of "meg", "mag", "grad" and "eeg". None takes all that the head allows.
    bads : list of str | None
        More bad channels.
    trust_types : bool
        Keep EEG channels whose names are those of EOG, ECG or EMG. A montage never does.
    average_reference : bool | None
        Whether to add that projector. None adds it to EEG that lacks it.
    window : tuple of float | None
        The span of the trials that are cut from a Raw. None is -0.2 to 0.5 s. For
        induced power it begins at -1 s, and for ``frequencies`` at zero. Both end at
        ``tmax``, or else with the shortest annotation. For ``each_trial`` it begins at -0.5
        s.
    baseline : tuple | "auto" | None
        The span whose mean is subtracted, and that shows the noise. "auto" keeps the
        data's own, or else takes all before zero: its first half, if a spike begins
        earlier. None leaves the data as they are.
    reject, stim_channel, trigger_mask, trigger_edges
        For trials that are cut from a Raw: as for :func:`make_epochs`.
    ongoing : bool | None
        Whether epochs are pieces of ongoing data, whose power is wanted. None takes them
        to be if they tile the recording and their average holds no response.
    states : StateSequence | None
        Fit a prior to each state, and give the peaks of each one's power.
    fit_to : "auto" | "averages" | "trials"
        What the prior is learned from. "auto" takes the averages of responses.
    fit_alone : bool | None
        Whether each condition gets a fit of its own. None lets them share their sources.
    diagonal_noise : bool | None
        Whether to keep only the noise's variances. None does if the covariance is from a
        baseline, and takes up a clear response.
    trial_noise : bool | None
        Whether priors with the brain noise model get a :class:`TrialNoise`. None gives them
        one wherever there are enough trials.
    deep : bool | None
        Whether a row's source may lie in a deep structure or the cerebellum. None allows
        it for responses on the template, but not for ongoing data. Such a source has its
        row, and is not in the estimates.
    rank, orientation, loose, depth, source_weights
        As for :class:`PEBInverse`.
    max_rank : dict | None
        In place of ``rank``: an upper limit for each sensor type.
    head : Head | None
        Beside a forward: the head to compute it anew from, if the recording's head
        position or the head's coregistration is another.
    subject_folder : path-like | None
        The subject's FreeSurfer folder, for MNI coordinates and regions.
    talairach : path-like | None
        The subject's ``talairach.xfm``, if it is not in that folder.
    source_error : float | None
        How far the head's model moves a source, as a root mean square in metres. Each
        radius includes it. None is 3 mm for an own anatomy, and 13 or 24 on the template.
    mindist : float
        Leave out the template's sources that are this near the skull, in mm.
    n_peaks : int | None
        The most rows for each prior and condition. None lists all probable sources, and
        five peaks of a map.
    n_jobs : int | None
        Processes for single trials, for conditions that are fitted alone, for states and
        for ranking priors. -1 is one a core. No result depends on it.
    verbose : bool | str | int | None
        MNE's log level.

    See Also
    --------
    mne_peb.PEBInverse : One fit, with nothing decided for you.
    mne_peb.Localization : What to do with the result.

    Examples
    --------
    >>> result = mne_peb.localize(evoked, forward, noise_cov)
    >>> bool(result.peaks["mni_y"][0] < -70)  # in the occipital lobe
    True
    >>> stc = result.estimates["Right visual"]
    """
    arguments = locals()
    given = {
        name: arguments[name] for name in Options.__dataclass_fields__.keys() - {"seed"}
    }
    options = Options(seed=_seed(rng), **given)
    with mne.use_log_level(verbose), recorded_warnings() as caught:
        inputs = prepare_inputs(inst, GivenHead.read(forward, head), noise_cov, options)
        check_rhythms(inputs.data)  # so that its errors precede the fits
        result = find_sources(inputs, states)
        rhythms = find_rhythms(inputs, states)
    decisions = inputs.decisions.in_order()
    return replace(
        result, rhythms=rhythms, decisions=decisions, warnings=texts_of(caught)
    )


def _seed(rng: Seed) -> int:
    """Give one number, so that no fit's seed depends on the fits before it."""
    if rng is None:
        return 0
    if isinstance(rng, Integral):
        check_int("rng", rng, 0)
        return int(rng)
    return int(make_rng(rng).integers(2**63))


def _ranked(fits: Fits) -> tuple[Fits, pd.DataFrame]:
    """Rank some fits. "auto" is the answer, and the others follow by their rank."""
    ranking = compare_models(fits).sort_values("delta", ascending=False)
    order = sorted(ranking.index, key=lambda name: fits[name].record_.prior != "auto")
    return {name: fits[name] for name in order}, ranking


def find_sources(inputs: Inputs, states: StateSequence | None) -> Localization:
    """Do the work of :func:`localize`. The command's other steps share its inputs."""
    options = inputs.options
    if states is not None:
        asked = "difference", "measure", "frequencies", "each_trial"
        for name in filter(options.is_given, asked):
            inputs.decisions.refuse(name, "each state is fitted to all its samples")
    findings = {}
    if options.fits_patterns and states is None:
        (name,) = options.priors()
        findings[name] = pattern_findings(inputs)
        pooled = {name: findings[name][0].inverse}
        ranking = compare_models(pooled)
    else:
        pooled, ranking = _ranked(fit_priors(inputs, states))
        for name, fit in pooled.items():
            findings[name] = findings_of(inputs, name, fit, states)
            if options.difference and states is None:
                findings[name].insert(0, difference_finding(inputs, fit))
    peaks = all_peaks(findings, inputs.atlas, inputs.source_error, options.n_peaks)
    if options.each_trial and states is None:
        peaks = with_trials(peaks, inputs, *next(iter(pooled.items())))
    return Localization(
        peaks=peaks,
        pooled=pooled,
        ranking=ranking,
        decisions=inputs.decisions.in_order(),
        head=inputs.head,
        source_error=inputs.source_error,
        info=inputs.data.info,
        findings=findings,
        anatomy=inputs.anatomy,
        description=describe(inputs, pooled),
        preparation=inputs.data.preparation,
    )
