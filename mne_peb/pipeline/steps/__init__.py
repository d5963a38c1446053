"""The steps of a job, in the order in which they run."""

from . import inverse, states

STEPS = {
    "states": states.STEP,
    "inverse": inverse.STEP,
}
