"""Say in words what went into an inversion, and what was done with it."""

from collections import Counter

import mne
import pandas as pd

from ... import __version__
from ...atlas import Atlas
from ...inverse import PEBInverse
from ...inverse.priors import named
from ...sensors.kinds import channel_types
from ..output import Output
from ..work import Work


def _used_types(work: Work, inverse: PEBInverse) -> Counter[str]:
    types = channel_types(work.inputs.info)
    return Counter(types[name] for name in inverse.ch_names_)


def _noise_source(work: Work, inverse: PEBInverse) -> str:
    source = work.inputs.noise_source
    is_plainer = inverse.noise_cov is not work.inputs.noise_cov
    return f"{source} to its diagonal" if is_plainer else source


def describe_data(work: Work, inverse: PEBInverse, out: Output) -> None:
    """Say which channels, noise, head and trials went in."""
    inputs = work.inputs
    used = _used_types(work, inverse)
    present = Counter(channel_types(inputs.info).values())
    counts = [f"{used[kind]} of {n} {kind}" for kind, n in present.items()]
    noise = f"The noise covariance is from {_noise_source(work, inverse)}."
    if inputs.noise_cov is None:
        noise = "With no noise covariance, the noise is taken to be white."
    out.text("Data", f"The fit uses {', '.join(counts)} channels. {noise}")
    if head := inputs.head.template:
        fit = "has no misfit, since no point of the scalp was measured"
        if head.misfit is not None:
            fit = f"has a misfit of {head.misfit * 1e3:.1f} mm to the known points"
        out.text(
            "The head",
            f"The template {fit}. It is not this person's anatomy, so expect MNI "
            f"coordinates to be about {head.source_error * 1e3:.0f} mm off. A radius "
            "includes that.",
        )
    if inputs.conditions:
        rows = [dict(condition=c.name, trials=c.evoked.nave) for c in inputs.conditions]
        out.table("Conditions and their trials", pd.DataFrame(rows), "conditions")


def describe_choice(inverse: PEBInverse, of: str = "") -> list[str]:
    """Say which model a prior chose for itself, and how surely."""
    fit = inverse.record_
    sentences = []
    for state, choice in enumerate(fit.choices or []):
        where = f" in state {state}" if fit.has_states else of and f" for {of}"
        scores = choice.scores - choice.scores[choice.index]
        others = [
            f"{name} {score:+.1f}"
            for name, score in zip(choice.names, scores, strict=True)
            if name != choice.name
        ]
        sentences.append(
            f"{fit.prior} chose {choice.name}{where}, with a probability of "
            f"{choice.probabilities.max():.2f}. Beside it, held-out data give "
            f"{' and '.join(others)} nats."
        )
    return sentences


def _data_sentences(work: Work, inverse: PEBInverse) -> list[str]:
    inputs = work.inputs
    settings = work.settings
    used = _used_types(work, inverse)
    counts = {"MEG channels": used["mag"] + used["grad"], "electrodes": used["eeg"]}
    sensors = " and ".join(f"{n} {kind}" for kind, n in counts.items() if n)
    sentences = [
        f"Sources were estimated from {sensors} with mne-peb {__version__} and MNE-Python "
        f"{mne.__version__} (Gramfort et al., 2013)."
    ]
    if used["eeg"]:
        placed = f", at the positions of {settings.montage}" if settings.montage else ""
        sentences.append(f"The EEG had an average reference{placed}.")
    if inputs.is_cut:
        kept = ", ".join(f"{c.evoked.nave} of {c.name}" for c in inputs.conditions)
        rule = {"auto": "outlying ranges", "none": ""}.get(
            settings.reject[0], f"ranges above {', '.join(settings.reject)}"
        )
        sentences.append(
            f"Trials were cut from {settings.window[0]:g} to {settings.window[1]:g} s"
            f"{rule and ', and rejected for '}{rule}, which left {kept}."
        )
    if settings.band:
        sentences.append("The fit used {:g} to {:g} Hz.".format(*settings.band))
    if (settings.tmin, settings.tmax) != (None, None):
        start = "the start" if settings.tmin is None else f"{settings.tmin:g} s"
        end = "the end" if settings.tmax is None else f"{settings.tmax:g} s"
        sentences.append(f"Its window was from {start} to {end}.")
    if inputs.noise_cov is None:
        return [*sentences, "The noise was taken to be white."]
    return [
        *sentences,
        f"The noise covariance was from {_noise_source(work, inverse)}.",
    ]


def _head_sentence(work: Work, inverse: PEBInverse) -> str:
    head = work.inputs.head
    sources = inverse.record_.sources
    text = f"The forward model had {len(sources):,} {sources.kind} sources"
    if head.bem is not None and not head.bem["is_sphere"]:
        text += f" in a {len(head.bem['surfs'])}-layer boundary element model"
    if head.template is None:
        return f"{text}."
    misfit = head.template.misfit
    if misfit is None:
        return f"{text} of the fsaverage head (Fischl et al., 1999)."
    return (
        f"{text} of the fsaverage head (Fischl et al., 1999), which was moved and scaled "
        f"to the subject's (median misfit {misfit * 1e3:.1f} mm)."
    )


def describe_methods(
    work: Work, fits: dict[str, PEBInverse], atlas: Atlas, out: Output
) -> None:
    """Write the inversion's part of the methods paragraph. The first fit leads."""
    leader = next(iter(fits.values()))
    settings = work.settings
    sentences = [*_data_sentences(work, leader), _head_sentence(work, leader)]
    priors = " and ".join(f"{name} ({named(name).summary})" for name in fits)
    sentences.append(
        "Source and noise variances were learned by empirical Bayes (López et al., 2012), "
        f"with the prior{'s' * (len(fits) > 1)} {priors}, and the seed {settings.seed}."
    )
    for name in "depth", "loose", "orientation":
        if settings.is_given(name):
            sentences.append(f"The setting {name} was {getattr(settings, name)}.")
    if len(fits) > 1:
        sentences.append("Priors were ranked by the density of held-out data.")
    if atlas.has_mni:
        sentences.append("Coordinates are in MNI305 space.")
    if atlas.regions and any(space.hemi for space in atlas.spaces):
        sentences.append("Regions are Desikan-Killiany's (Desikan et al., 2006).")
    out.methods(" ".join(sentences))
