"""Measure what the study's tests compare in one recording: a map, and the states."""

from collections import defaultdict

import mne
import numpy as np

from ..._data.channels.kinds import channel_types
from ..._data.conditions import Condition, require_matching
from ..._data.states.events import condition_masks
from ..._inverse.conditions import ConditionData, Weights, weighted_parts
from ..._inverse.estimator import PEBInverse
from ..._localize.fitting import make_inverse, with_checked_noise
from ..._localize.flags import INVERSE_OPTIONS
from .._output import Output, write_tsv
from .._settings import StudySettings
from .._work import Step, Work, check_head_model


def _conditions(work: Work, settings: StudySettings) -> tuple[ConditionData, Weights]:
    """Give the data and the weights. Without a contrast, that is the whole recording."""
    if settings.contrast:
        return work.data.inst, dict(zip(settings.contrast, (1, -1), strict=False))
    if not work.data.is_ongoing and len(work.data.conditions) > 1:
        raise ValueError("it has several conditions, and --contrast names none")
    return work.data.inst if isinstance(work.data.inst, list) else [work.data.inst], [1]


def _measure(work: Work, settings: StudySettings) -> str:
    if not settings.induced:
        return "total" if work.data.is_ongoing else "evoked"
    if work.data.is_ongoing or isinstance(work.data.inst, list):
        raise ValueError("--induced needs trials around events")
    return "induced"


def _fitted_data(
    parts: list[Condition], measure: str
) -> list[mne.Evoked | mne.BaseEpochs]:
    """Give the contrast's own conditions. A Raw holds them all."""
    if isinstance(parts[0].inst, mne.io.BaseRaw):
        return [parts[0].inst]
    if measure == "evoked" and isinstance(parts[0].inst, mne.BaseEpochs):
        return [part.inst.average() for part in parts]
    return [part.inst for part in parts]


def _noise_levels(inverse: PEBInverse, info: mne.Info) -> dict[str, float]:
    """Give the typical standard deviation of each sensor type's noise in one trial."""
    if (noise_cov := inverse.noise_cov) is None:
        return {}
    variances = noise_cov.data if noise_cov["diag"] else np.diag(noise_cov.data)
    types = channel_types(info)
    by_type = defaultdict(list)
    for name in inverse.ch_names_:
        by_type[types[name]].append(variances[noise_cov.ch_names.index(name)])
    return {kind: float(np.median(each) ** 0.5) for kind, each in by_type.items()}


def _write_states(work: Work, settings: StudySettings, out: Output) -> None:
    states = work.states()
    assert states is not None
    masks = None
    if settings.contrast:
        known = condition_masks(work.data.inst, states.labels.shape)
        masks = {
            name: np.any(
                [known[each] for each in require_matching(name, known)], axis=0
            )
            for name in settings.contrast
        }
    path = out.path("contrast states", "table.tsv")
    write_tsv(path, states.to_data_frame(masks))
    out.values["states"] = path.name


def run(work: Work, out: Output) -> None:
    """Run the step."""
    settings = work.settings
    assert isinstance(settings, StudySettings)
    flag = "--contrast" if settings.contrast else "--groups"
    try:
        data, weights = _conditions(work, settings)
        parts, values = weighted_parts(data, weights)
        measure = _measure(work, settings)
        if settings.group_states:
            _write_states(work, settings, out)
        morph = work.morph
    except ValueError as error:  # another task of the study may have these conditions
        reason = str(error).rstrip(".")
        if settings.contrast and isinstance(work.data.inst, mne.io.BaseRaw):
            reason += ". To cut trials around events, add --condition"
        settings.refuse(flag, reason)
        out.values["left_out"] = f"{flag} does not apply: {reason}."
        return
    # A few focal sources rarely meet between subjects, so a linear prior is preferred.
    prior = settings.map_priors[0]
    fitted = _fitted_data(parts, measure)
    fits = with_checked_noise(
        work.guided,
        lambda noise_cov: {
            prior: make_inverse(work.guided, prior, noise_cov).fit(fitted)
        },
    )
    stc = fits[prior].strength_contrast(data, weights, measure=measure)
    name = out.estimate("fsaverage contrast", morph.apply(stc))
    out.values.update(map=name, prior=prior, measure=measure)
    out.values["noise_levels"] = _noise_levels(fits[prior], work.data.info)
    if measure == "evoked":
        counts = np.array([max(evoked.nave, 1) for evoked in fitted])
        out.values["n_trials"] = float(1 / np.mean(values**2 / counts))
        out.text(
            "Contrast", f"Of {' and '.join(map(str, counts))} trials, with {prior}."
        )
    else:
        out.text("Contrast", f"Of {measure} power, with {prior}.")


STEP: Step = Step(
    "Contrast",
    run,
    wanted=lambda s: isinstance(s, StudySettings) and s.tests_strength,
    settings=(
        "contrast",
        "induced",
        "group_states",
        "prior",
        "mindist",
        "seed",
        *INVERSE_OPTIONS,
    ),
    files=(*Step.files, "surf"),
    after=("states", "coreg"),
    check=check_head_model,
    shared=("share",),
)
