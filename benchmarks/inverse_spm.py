"""PEBInverse against SPM's recorded maps and times."""

import mne
import numpy as np
from threadpoolctl import threadpool_limits

from mne_peb import PEBInverse
from mne_peb._base.recent import forget_all
from mne_peb._inverse.priors import named

from .common import (
    SPM_YARDSTICK,
    data,
    sample_evokeds,
    sample_forward,
    show,
    timed,
    yardstick,
)

NAMES = dict(iid="IID", loreta="LOR", ebb="EBB", gs="GS", ard="ARD", msp="MSP")


def products(forward, n_channels, n_modes=100):
    """Time the products of the lead field that no fit can do without.

    They choose the spatial modes, take the lead field to them, give its covariance there,
    and make the kernel.
    """
    rng = np.random.default_rng(0)
    gain = rng.random((n_channels, forward["nsource"]))
    to_modes, precision = (
        rng.random((n_modes, n_channels)),
        rng.random((n_modes, n_modes)),
    )

    def multiply():
        reduced = to_modes @ gain
        return gain @ gain.T, reduced @ reduced.T, precision @ reduced

    return timed(multiply, repeats=7)[0]


def compare(case, prior, forward, reference):
    evoked = sample_evokeds()["Right visual"].copy().crop(0, 0.25)
    evoked.pick("grad", exclude="bads")
    settings = dict(prior=prior, n_spatial_modes=100)
    if "patches" in named(prior).get_params():
        settings.update(patches=reference["patches"])
    if case == "evoked":
        inst, info, moment = (
            evoked,
            None,
            evoked.data @ evoked.data.T / len(evoked.times),
        )
    else:
        inst, info = mne.read_cov(data("sample/baseline-cov.fif")), evoked.info
        moment = inst.copy().pick_channels(evoked.ch_names).data
        settings["n_samples"] = 208
    speed = yardstick() / SPM_YARDSTICK

    def fit():
        return PEBInverse(forward, **settings).fit(inst, info=info)

    def first_fit():
        forget_all()
        return fit()

    first = timed(first_fit, repeats=7)[0]
    later, fitted = timed(fit, repeats=7)
    kernel, key = fitted.kernel_, f"{case}_{NAMES[prior]}"
    spm = float(reference[f"{key}_seconds"]) * speed
    gain = forward["sol"]["data"][[forward.ch_names.index(n) for n in evoked.ch_names]]
    power = np.sum(kernel @ moment * kernel, axis=1)
    missed = np.eye(len(gain)) - gain @ kernel
    return {
        "prior": prior,
        "map r": np.corrcoef(power, reference[f"{key}_power"])[0, 1],
        "explained": 1 - np.trace(missed @ moment @ missed.T) / np.trace(moment),
        "SPM explained": float(reference[f"{key}_explained"]),
        "times faster, first": spm / first,
        "times faster, later": spm / later,
        "later, ms": 1e3 * later,
        "products, ms": 1e3 * products(forward, len(evoked.ch_names)),
    }


def main():
    reference = np.load(data("../reference/spm_inversions.npz"))
    forward = sample_forward()
    for case in "evoked", "covariance":
        with threadpool_limits(2):  # as SPM had
            rows = [compare(case, prior, forward, reference) for prior in NAMES]
        show(f"Against SPM: {case}", rows)


if __name__ == "__main__":
    main()
