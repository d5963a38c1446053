"""The steps of a job, in the order in which they run."""

from . import (
    anatomy,
    beamformer,
    contrast,
    coreg,
    excerpt,
    inverse,
    kalman,
    morph,
    rhythms,
    share,
    states,
    waves,
)

STEPS = {
    "excerpt": excerpt.STEP,
    "states": states.STEP,
    "coreg": coreg.STEP,
    "share": share.STEP,
    "inverse": inverse.STEP,
    "morph": morph.STEP,
    "contrast": contrast.STEP,
    "waves": waves.STEP,
    "rhythms": rhythms.STEP,
    "beamformer": beamformer.STEP,
    "kalman": kalman.STEP,
    "anatomy": anatomy.STEP,
}
