"""Studies: scaling over workers, memory, and surviving kills."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mne
from distributed import Client, LocalCluster

from mne_peb.pipeline import StudySettings, run_study
from mne_peb.simulation import simulate_patches
from tests.helpers import substance

from .common import QUICK, in_new_process, show, template_forward, timed

PRIORS = ["iid", "loreta", "ebb", "msp", "sbl"]


def write_study(root, n_subjects):
    head, forward = template_forward("neuromag")
    simulated = template_forward("neuromag", True)[1]
    forward.save(shared := root.with_name(f"{root.name}-fwd.fif"))
    for index in range(n_subjects):
        (folder := root / f"sub-{index:02}" / "meg").mkdir(parents=True)
        truth = simulate_patches(head.info, simulated, rng=index)
        truth.data.save(folder / f"sub-{index:02}_task-a_ave.fif")
        truth.noise_cov.save(folder / f"sub-{index:02}_proc-clean_cov.fif")
        os.link(shared, folder / f"sub-{index:02}_fwd.fif")


def same(first, second):
    """Tell whether two outputs hold the same, to the bit."""
    files = [
        {p.relative_to(f): p for p in f.rglob("*") if p.is_file()}
        for f in (first, second)
    ]
    return files[0].keys() == files[1].keys() and all(
        substance(path) == substance(files[1][name]) for name, path in files[0].items()
    )


def start(root, out, *flags):
    command = [
        sys.executable,
        "-m",
        "mne_peb",
        "bids",
        root,
        "--out",
        out,
        "--prior",
        *PRIORS,
    ]
    return subprocess.Popen(
        [*map(str, command), *flags],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )


def wait_for(out, pattern, count):
    while len(list(out.glob(pattern))) < count:
        time.sleep(0.02)


def workers(root, folder):
    serial = timed(lambda: start(root, folder / "serial").wait())[0]
    seconds = timed(lambda: start(root, folder / "local", "--n-jobs", "2").wait())[0]
    rows = [
        dict(
            run="--n-jobs 2",
            times_faster=serial / seconds,
            same=same(folder / "serial", folder / "local"),
        )
    ]
    options = dict(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        flags = "--scheduler", cluster.scheduler_address
        seconds = timed(lambda: start(root, folder / "dask", *flags).wait())[0]
        rows.append(
            dict(
                run="Dask",
                times_faster=serial / seconds,
                same=same(folder / "serial", folder / "dask"),
            )
        )
        process = start(root, folder / "wounded", *flags)
        wait_for(folder / "wounded", "sub-*/meg/.mne-peb-*/*.h5", 2)
        os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)
        survived = process.wait() == 0 and same(folder / "serial", folder / "wounded")
        rows.append(dict(run="Dask, a worker killed", same=survived))
    out = folder / "killed"
    for pattern, count in (
        ("sub-*/meg/.mne-peb-*/*.h5", 1),
        ("sub-*/meg/*log.json", 1),
        ("sub-*/*.html", 2),
    ):
        process = start(root, out)
        wait_for(out, pattern, count)
        process.kill()
        process.wait()
    start(root, out, "--n-jobs", "2").wait()
    rows.append(
        dict(run="killed three times, resumed", same=same(folder / "serial", out))
    )
    show(f"Against one single-threaded worker, which took {serial:.0f} s", rows)


def invert(root, out, count):
    mne.set_log_level("error")
    run_study(
        root, out, StudySettings(subjects=[f"{index:02}" for index in range(count)])
    )


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_study(folder / "eight", 3 if QUICK else 8)
        workers(folder / "eight", folder)
        counts = 2, 4 if QUICK else 20
        write_study(folder / "many", counts[1])
        peaks = [
            in_new_process(invert, folder / "many", folder / f"out-{n}", n)[1]
            for n in counts
        ]
        show(
            "Peak memory",
            [dict(subjects=n, GB=peak) for n, peak in zip(counts, peaks, strict=True)],
        )


if __name__ == "__main__":
    main()
