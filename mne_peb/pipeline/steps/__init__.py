"""The steps of a job, in the order in which they run."""

from . import beamformer, coreg, inverse, kalman, states

STEPS = {
    "states": states.STEP,
    "coreg": coreg.STEP,
    "inverse": inverse.STEP,
    "beamformer": beamformer.STEP,
    "kalman": kalman.STEP,
}
