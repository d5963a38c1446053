"""How long a user waits: for the command, for its help, and for ``localize`` again.

Times are in yardsticks. The recording is a simulated average of 73 electrodes, with two
sources off the mesh in the cortex's own noise. Nothing is cached on disk, so each run of
the command is a first one.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import mne
import numpy as np

import mne_peb

from .common import show, timed, yardstick

COMMAND = Path(sys.executable).with_name("mne-peb")
SFREQ = 200.0
WINDOWS = (0.0, 0.3), (0.05, 0.25), (0.0, 0.4), (0.05, 0.15)


def average(seed=0):
    montage = mne.channels.make_standard_montage("easycap-M1")
    info = mne.create_info(montage.ch_names[:73], SFREQ, "eeg").set_montage(montage)
    for channel in info["chs"]:  # a head that is longer than it is wide
        channel["loc"][:3] *= [0.88, 1.04, 1.0]
    head = mne_peb.template_head(info, "ico3")
    forward = head.make_forward(head.off_mesh(600))
    gain = mne.convert_forward_solution(forward, force_fixed=True)["sol"]["data"]
    rng = np.random.default_rng(seed)
    times = np.arange(-40, 121) / SFREQ
    noise = gain @ rng.normal(0, 1e-9, (gain.shape[1], 2000))
    noise += rng.normal(0, 4e-7, noise.shape)
    noise = mne.filter.filter_data(noise, SFREQ, 1, 35)[:, 1000 : 1000 + len(times)]
    waves = 40e-9 * np.exp(-0.5 * ((times - [[0.1], [0.17]]) / 0.02) ** 2)
    data = noise + gain[:, rng.choice(gain.shape[1], 2)] @ waves
    return mne.EvokedArray(data, info, times[0], "Response", 60, baseline=(None, 0))


def command(*arguments):
    words = [COMMAND, *arguments]
    return timed(lambda: subprocess.run(words, check=True, capture_output=True))[0]


def run(recording, *flags):
    out = recording.with_name("out")
    seconds = command(
        "run", recording, "--template", "--out", out, "--overwrite", *flags
    )
    return seconds, sum(path.stat().st_size for path in out.iterdir()) / 1e6


def main():
    unit = yardstick()
    evoked = average()
    rows = [
        {"what": " ".join(words), "yardsticks": command(*words) / unit}
        for words in (["--help"], ["run", "--help"])
    ]
    with tempfile.TemporaryDirectory() as folder:
        evoked.save(recording := Path(folder) / "response-ave.fif")
        for flags in (
            "",
            "--answer-only",
            "--answer-only --prior auto --no-figures",
            "--answer-only --prior ebb --no-figures",
        ):
            seconds, size = run(recording, *flags.split())
            rows.append(
                {"what": f"run {flags}", "yardsticks": seconds / unit, "MB": size}
            )
    show("The command", rows)

    rows = []
    for tmin, tmax in WINDOWS:
        with warnings.catch_warnings(action="ignore"):
            seconds, result = timed(
                lambda tmin=tmin, tmax=tmax: mne_peb.localize(
                    evoked, tmin=tmin, tmax=tmax
                )
            )
        rows.append(
            {
                "window": (tmin, tmax),
                "rows": len(result.peaks),
                "yardsticks": seconds / unit,
            }
        )
    show("localize, first and again on the same head", rows)
    print(f"A yardstick is {unit:.3f} s.")


if __name__ == "__main__":
    main()
