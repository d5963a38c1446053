"""Say in words what went into an analysis, and what was done with it."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from .. import __version__
from .._data.channels.kinds import channel_types
from .._data.recording import Recording
from .._data.trial_noise import TrialNoise
from .._data.window import band_limit
from .._inverse.estimator import PEBInverse
from .._inverse.priors import as_prior
from .findings import Finding
from .flags import WINDOW
from .inputs import Inputs
from .options import Options

# The seconds of continuous data that the butterfly plot shows, and their filter's margin.
_EXCERPT = 2.0
_MARGIN = 4.0
# The work behind each prior, as the report's references name it.
_CREDITS = {
    "iid": "Hämäläinen and Ilmoniemi, 1994",
    "loreta": "Pascual-Marqui et al., 1994",
    "ebb": "Belardinelli et al., 2012",
    **dict.fromkeys(["gs", "ard", "msp"], "Friston et al., 2008"),
    "sbl": "Wipf and Nagarajan, 2009",
}


@dataclass(frozen=True, eq=False)
class Description:
    """What a report needs of a recording, once that is gone.

    Attributes
    ----------
    title : str
        The recording's name.
    data, head : str
        Which channels, noise and template went in.
    noise : str
        Where the noise is from, in a few words.
    methods : str
        The methods paragraph.
    trials : dict
        Each condition's number of trials.
    excerpt : Evoked | None
        A few seconds of ongoing data.
    """

    title: str
    data: str
    head: str
    noise: str
    methods: str
    trials: dict[str, float]
    excerpt: mne.Evoked | None

    def conditions(self) -> pd.DataFrame:
        """Tabulate the conditions' trials."""
        return pd.DataFrame(self.trials.items(), columns=["condition", "trials"])


def describe(inputs: Inputs, fits: dict[str, PEBInverse]) -> Description:
    """Describe an analysis. The first fit leads."""
    data = inputs.data
    leader = next(iter(fits.values()))
    shows_excerpt = data.is_ongoing and not (
        leader.record_.has_states or inputs.options.fits_patterns
    )
    return Description(
        title=data.path.name if data.path else "Sources",
        data=_channels_and_noise(inputs, leader),
        head=_template(inputs),
        noise=inputs.noise.origin,
        methods=_methods(inputs, fits),
        trials={each.name: each.evoked.nave for each in data.conditions},
        excerpt=_excerpt(inputs) if shows_excerpt else None,
    )


def describe_fit(
    inverse: PEBInverse, of: str = "", is_of_patterns: bool = False
) -> list[str]:
    """Say how much a fit explains, and what its map holds beyond its rows.

    ``of`` names the condition, if there are several fits.
    """
    fit, name = inverse.record_, f"The fit of {of}" if of else "The fit"
    sentences = [
        f"{name} explains {fit.variance_explained:.0%} of the whitened variance."
    ]
    if fit.is_noise and is_of_patterns:
        return [f"{name} finds that noise alone explains the data about as well."]
    if fit.is_noise:
        return [*sentences, "Noise alone explains the data about as well."]
    if fit.count_probabilities is None:
        return sentences
    shares = fit.widespread_share
    if shares is not None and (share := np.nanmax(shares)) >= 0.005:
        sentences.append(
            f"{'Up to ' * fit.has_states}{share:.0%} of its field is widespread activity, "
            "which is in the map and has no row."
        )
    if fit.n_unplaced:
        sentences.append(
            f"Probable sources with too uncertain a location for a row: {fit.n_unplaced}. "
            "The map shows them, and so does the estimator's peaks(min_probability=0)."
        )
    if fit.is_noise is False and inverse.peaks().empty:
        sentences.append(
            "The data hold more than noise, but no focal source in the "
            "brain is probable, so read the map."
        )
    return sentences


def describe_fits(findings: list[Finding]) -> list[str]:
    """Describe each of the fits behind some findings once."""
    fits: dict[int, list[Finding]] = {}
    for finding in findings:
        fits.setdefault(id(finding.inverse), []).append(finding)
    names = [" and ".join(each.condition for each in own) for own in fits.values()]
    return [
        " ".join(
            describe_fit(own[0].inverse, name * (len(fits) > 1), bool(own[0].measures))
        )
        for own, name in zip(fits.values(), names, strict=True)
    ]


def _excerpt(inputs: Inputs) -> mne.Evoked:
    """Give the middle seconds of the longest clean stretch, in the fit's band."""
    recording = Recording(inputs.data.inst)
    longest = max(recording.stretches, key=len)
    middle = (longest.start + longest.stop) // 2
    reach = round((_EXCERPT / 2 + _MARGIN) * recording.sfreq)
    piece = replace(
        longest,
        start=max(longest.start, middle - reach),
        stop=min(longest.stop, middle + reach),
    )
    values = recording.read(piece, recording.info.ch_names, clean=False)
    values = values - values.mean(axis=1, keepdims=True)
    if inputs.options.band is not None:
        values = band_limit(values, recording.sfreq, inputs.options.band)
    spare = max(len(piece) - round(_EXCERPT * recording.sfreq), 0) // 2
    start = recording.time_of(piece) + spare / recording.sfreq
    return mne.EvokedArray(values[:, spare : len(piece) - spare], recording.info, start)


def _used_types(inputs: Inputs, inverse: PEBInverse) -> Counter[str]:
    types = channel_types(inputs.data.info)
    return Counter(types[name] for name in inverse.ch_names_)


def _noise_origin(inputs: Inputs, inverse: PEBInverse) -> str:
    origin = inputs.noise.origin
    if isinstance(inverse.noise_cov, TrialNoise) and not inputs.options.each_trial:
        return f"{origin}, and in space and time from the trials' residuals"
    is_plainer = inverse.noise_cov is not inputs.noise.cov
    return f"{origin} to its diagonal" if is_plainer else origin


def _channels_and_noise(inputs: Inputs, inverse: PEBInverse) -> str:
    used = _used_types(inputs, inverse)
    present = Counter(channel_types(inputs.data.info).values())
    counts = [f"{used[kind]} of {n} {kind}" for kind, n in present.items()]
    noise = f"The noise covariance is from {_noise_origin(inputs, inverse)}."
    if inputs.options.fits_patterns:
        noise = f"The noise is from {inputs.noise.origin}."
    elif inputs.noise.cov is None:
        noise = "With no noise covariance, the noise is taken to be white."
    return f"The fit uses {', '.join(counts)} channels. {noise}"


def _template(inputs: Inputs) -> str:
    if inputs.head is None or not inputs.uses_template:
        return ""
    fit = "has no misfit, since no point of the scalp was measured"
    if inputs.head.misfit is not None:
        fit = f"has a misfit of {inputs.head.misfit * 1e3:.1f} mm to the known points"
    return (
        f"The template {fit}. It is not this person's anatomy, so expect MNI coordinates "
        f"to be about {inputs.source_error * 1e3:.0f} mm off. A radius includes that."
    )


def _trials_sentence(inputs: Inputs) -> str:
    options = inputs.options
    kept = ", ".join(
        f"{each.evoked.nave} of {each.name}" for each in inputs.data.conditions
    )
    rule = ""
    if isinstance(options.reject, str):
        rule = ", and rejected for outlying ranges" * (options.measure != "induced")
    elif options.reject:
        limits = ", ".join(
            f"{kind}={limit:g}" for kind, limit in options.reject.items()
        )
        rule = f", and rejected for ranges above {limits}"
    start, end = options.window or WINDOW
    return f"Trials were cut from {start:g} to {end:g} s{rule}, which left {kept}."


def _data_sentences(inputs: Inputs, inverse: PEBInverse) -> list[str]:
    options = inputs.options
    used = _used_types(inputs, inverse)
    counts = {"MEG channels": used["mag"] + used["grad"], "electrodes": used["eeg"]}
    sensors = " and ".join(f"{n} {kind}" for kind, n in counts.items() if n)
    sentences = [
        f"Sources were estimated from {sensors} with mne-peb {__version__} and MNE-Python "
        f"{mne.__version__} (Gramfort et al., 2013)."
    ]
    if used["eeg"]:
        is_named = isinstance(options.montage, str | Path)
        placed = f", at the positions of {options.montage}" if is_named else ""
        sentences.append(f"The EEG had an average reference{placed}.")
    if inputs.data.is_cut:
        sentences.append(_trials_sentence(inputs))
    if options.band:
        low, high = options.band
        top = "the Nyquist frequency" if high is None else f"{high:g} Hz"
        sentences.append(f"The fit used {low or 0:g} to {top}.")
    if (options.tmin, options.tmax) != (None, None):
        start = "the start" if options.tmin is None else f"{options.tmin:g} s"
        end = "the end" if options.tmax is None else f"{options.tmax:g} s"
        sentences.append(f"The analysis window was from {start} to {end}.")
    if options.fits_patterns:
        return sentences
    if inputs.noise.cov is None:
        return [*sentences, "The noise was taken to be white."]
    return [
        *sentences,
        f"The noise covariance was from {_noise_origin(inputs, inverse)}.",
    ]


def _change_sentences(options: Options) -> list[str]:
    """Say how a difference, a change of power or a steady response entered the model."""
    sentences = []
    if options.measure == "induced":
        sentences.append(
            "Each condition's average was subtracted from its trials. Rhythms were "
            "separated by joint diagonalisation (Pham and Cardoso, 2001) and as common "
            "spatial patterns (Koles et al., 1990), and sources were fitted to those whose "
            "power changed, as judged by the spread over trials."
        )
    if options.frequencies:
        listed = ", ".join(f"{each:g}" for each in options.frequencies)
        sentences.append(
            f"Sources were fitted to the Fourier coefficients at {listed} Hz together, "
            "with the neighbouring frequencies as noise."
        )
    if options.each_trial:
        sentences.append(
            "Each trial was also fitted alone, with a prior that favours the average's "
            "sources, and those sources were clustered by average linkage."
        )
    if options.difference:
        first, second = options.difference
        sentences.append(f"The difference was {first} minus {second}.")
    return sentences


def _head_sentence(inputs: Inputs, inverse: PEBInverse) -> str:
    head = inputs.head
    sources = inverse.record_.sources
    text = f"The forward model had {len(sources):,} {sources.kind} sources"
    if head is not None and not head.bem["is_sphere"]:
        text += f" in a {len(head.bem['surfs'])}-layer boundary element model"
    if head is None or not inputs.uses_template:
        return f"{text}."
    text += " of the fsaverage head (Fischl et al., 1999)"
    if head.misfit is None:
        return f"{text}."
    return (
        f"{text}, which was moved and scaled to the subject's (median misfit "
        f"{head.misfit * 1e3:.1f} mm)."
    )


def _prior_phrase(name: str, inverse: PEBInverse) -> str:
    prior = as_prior(inverse.prior)
    call = repr(prior)
    # A call with a user's arrays in it would fill the paragraph.
    options = "" if call.endswith("()") or len(call) > 100 else f"; {call}"
    credit = f"; {_CREDITS[prior.name]}" if prior.name in _CREDITS else ""
    return f"{name} ({prior.summary}{options}{credit})"


def _methods(inputs: Inputs, fits: dict[str, PEBInverse]) -> str:
    leader = next(iter(fits.values()))
    options, atlas = inputs.options, inputs.atlas
    sentences = [*_data_sentences(inputs, leader), _head_sentence(inputs, leader)]
    priors = " and ".join(_prior_phrase(name, fit) for name, fit in fits.items())
    sentences.append(
        "Source and noise variances were learned by empirical Bayes (López et al., 2012), "
        f"with the prior{'s' * (len(fits) > 1)} {priors}, and the seed {options.seed}."
    )
    sentences += _change_sentences(options)
    for name in filter(options.is_given, ("depth", "loose", "orientation")):
        sentences.append(f"The setting {name} was {getattr(options, name)}.")
    if len(fits) > 1:
        sentences.append("Priors were ranked by the density of held-out data.")
    if atlas.has_mni:
        sentences.append("Coordinates are in MNI305 space.")
    if atlas.parcellation:
        sentences.append(f"Regions are those of {atlas.parcellation}.")
    elif atlas.regions and atlas.has_surfaces:
        sentences.append("Regions are Desikan-Killiany's (Desikan et al., 2006).")
    return " ".join(sentences)
