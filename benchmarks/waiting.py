"""How long a user waits: for the command, the README's example, and ``localize`` again.

The recording is a real interictal spike, of 75 electrodes and rank 71. Nothing is kept on
disk between runs, so each solves its head. A yardstick has as many threads as its run.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import mne
from threadpoolctl import threadpool_limits

from mne_peb import localize

from ._responses import quietly
from .common import data, show, timed, yardstick

COMMAND = Path(sys.executable).with_name("mne-peb")
SPIKE = "derived/spike-ave.fif"
WINDOW = "--tmin -0.05 --tmax 0.05 --baseline -0.3 -0.1".split()
EXAMPLE = """import mne_peb
eeg = mne_peb.datasets.load_eeg().filter(1, 30)
print(mne_peb.localize(eeg, conditions="square"))"""


def seconds_of(words, threads):
    """Give the median seconds of a new process."""
    limits = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], str(threads))
    run = partial(subprocess.run, check=True, capture_output=True)
    return timed(lambda: run(words, env=os.environ | limits), 3)[0]


def processes(threads):
    yield dict(
        what="the README's example",
        seconds=seconds_of([sys.executable, "-c", EXAMPLE], threads),
    )
    with tempfile.TemporaryDirectory() as out:
        words = [COMMAND, "run", data(SPIKE), "--template", *WINDOW, "--out", out]
        for flags in [], ["--no-figures"]:
            seconds = seconds_of([*words, "--overwrite", *flags], threads)
            size = sum(path.stat().st_size for path in Path(out).iterdir()) / 1e6
            yield dict(what=" ".join(["run", *flags]), seconds=seconds, MB=size)


def another_window():
    evoked = mne.read_evokeds(data(SPIKE), 0, baseline=(None, -0.1))
    first = quietly(localize, evoked, tmin=-0.1, tmax=0.1)
    again = partial(quietly, localize, evoked, tmin=-0.05, tmax=0.05)
    yield dict(what="localize in another window", seconds=timed(again, 3)[0])

    def eloreta():
        fitted, inverse = first.findings["auto"][0].evoked, mne.minimum_norm
        operator = inverse.make_inverse_operator(
            fitted.info, first.forward, first.noise_cov
        )
        return inverse.apply_inverse(fitted, operator, method="eLORETA")

    yield dict(what="MNE's operator and eLORETA", seconds=timed(eloreta, 3)[0])


def main():
    for threads in 1, 2:
        with threadpool_limits(threads):
            unit = yardstick()
            rows = [*processes(threads), *another_window()]
        rows = [dict(row, yardsticks=row["seconds"] / unit) for row in rows]
        show(f"Threads: {threads}. A yardstick is {unit:.3f} s", rows)


if __name__ == "__main__":
    main()
