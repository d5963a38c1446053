"""The steps of a job, in the order in which they run."""

from . import inverse

STEPS = {
    "inverse": inverse.STEP,
}
