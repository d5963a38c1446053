"""What the steps that write source estimates share."""

import mne
import nibabel

from ..._base.logging import logger
from ..._base.mne_types import Estimate
from ..._data.conditions import Condition
from ..._data.files.recordings import Loaded
from ..._forward.atlas import Atlas
from ..._localize.result import Localization
from .._output import Output
from .._work import Work

# Continuous estimates of more values than this are left to the saved estimator.
_LARGEST_ESTIMATE = 20_000_000


def fits_on_disk(raw: Loaded, n_rows: int) -> bool:
    """Tell whether the data are a Raw that is short enough to write its time courses."""
    if not isinstance(raw, mne.io.BaseRaw):
        return False
    if n_rows * raw.n_times > _LARGEST_ESTIMATE:
        logger.info(
            f"The {n_rows} time courses are too long to write. A saved fit's "
            "apply(..., label=) gives those that you need, if --prior names a linear one."
        )
        return False
    return True


def _response(
    work: Work, result: Localization, prior: str, condition: Condition
) -> Estimate:
    """Give a condition's estimate, also where the answer is about power."""
    for finding in result.findings[prior]:
        if finding.evoked is condition.evoked:
            return finding.estimate
    inverse = result.pooled[prior]
    if (states := work.states()) is None:
        return inverse.apply(condition.evoked)
    return inverse.apply_average(work.data.inst, states, event=condition.events)


def responses(work: Work, result: Localization, prior: str) -> dict[str, Estimate]:
    """Give one prior's estimate of each condition, and of any difference."""
    findings = result.findings[prior]
    estimates = {
        e.condition: e.estimate for e in findings if e.measures or e.is_difference
    }
    if not work.settings.fits_patterns:
        for condition in work.data.conditions:
            estimates[condition.name] = _response(work, result, prior, condition)
    return estimates


def write_images(out: Output, description: str, stc: Estimate, atlas: Atlas) -> None:
    """Write a map as GIFTI and NIfTI, whichever its sources need."""
    for hemi, image in atlas.to_gifti(stc).items():
        nibabel.save(image, out.path(description, f"{hemi}.func.gii"))
    if (volume := atlas.to_nifti(stc)) is not None:
        nibabel.save(volume, out.path(description, "map.nii.gz"))
