"""The steps of a job, in the order in which they run."""

from . import anatomy, beamformer, coreg, inverse, kalman, morph, states

STEPS = {
    "states": states.STEP,
    "coreg": coreg.STEP,
    "inverse": inverse.STEP,
    "morph": morph.STEP,
    "beamformer": beamformer.STEP,
    "kalman": kalman.STEP,
    "anatomy": anatomy.STEP,
}
