"""Timing, stored results, and the real files that several benchmarks use."""

import functools
import hashlib
import importlib
import json
import multiprocessing
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path

import mne
import numpy as np
import pooch
from joblib import Parallel, delayed

from mne_peb import datasets

ROOT = Path(__file__).parents[1]


def fingerprint(paths):
    """Hash some source files, and the versions of the numerical libraries."""
    digest = hashlib.sha256()
    for path in sorted(paths):
        digest.update(path.name.encode())
        digest.update(path.read_bytes())
    for name in "mne", "numpy", "scipy", "hmmlearn":
        digest.update(version(name).encode())
    return digest.hexdigest()[:16]


# Each state of the code has its own folder, so no stored run outlives its numerics.
SOURCES = [*ROOT.glob("mne_peb/**/*.py"), *ROOT.glob("benchmarks/*.py")]
CACHE = ROOT / "benchmarks" / "cache" / fingerprint(SOURCES)
# MNE's own forwards depend on this file's recipes and the libraries alone.
FORWARDS = ROOT / "benchmarks" / "cache" / f"forwards-{fingerprint([Path(__file__)])}"
QUICK = bool(os.environ.get("MNE_PEB_QUICK"))
# The 2000 x 2000 matrix product took this many seconds beside SPM's recorded runs.
SPM_YARDSTICK = 0.194

mne.set_log_level("error")


class NotDistributedError(FileNotFoundError):
    """A benchmark needs a file that cannot be downloaded."""


def data(name):
    """Give the path of a file in the data folder, after downloading it if need be."""
    folder = Path(os.environ.get("MNE_PEB_DATA") or pooch.os_cache("mne-peb"))
    # The folder itself is asked for as the FreeSurfer folder of "individual".
    start = "individual" if name == "." else name
    if (folder / start).exists():
        return folder / name
    registry = Path(datasets.__file__).with_name("registry.txt").read_text("utf-8")
    names = [line.split()[0] for line in registry.splitlines() if line.strip()]
    if not (wanted := [each for each in names if each.startswith(start)]):
        raise NotDistributedError(start)
    for each in wanted:
        datasets.fetch_file(each)
    return folder / name


def seeds(count):
    """Give the seeds of a row: all of them, or one in quick mode."""
    return range(1 if QUICK else count)


def timed(function, repeats=1):
    """Give the median seconds of some calls, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def yardstick(repeats=7):
    """Time one 2000 x 2000 float64 matrix product."""
    matrix = np.random.default_rng(0).random((2000, 2000))
    return timed(lambda: matrix @ matrix, repeats)[0]


def _with_peak(function, arguments):
    result = function(*arguments)
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would include the parent's peak
        return result, int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024e-9
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1e-9


def in_new_process(function, *arguments):
    """Give a function's result, and the peak GB of a process that ran only it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def stored(function, folder=CACHE):
    """Keep each call's JSON result on disk, so that a long benchmark resumes."""

    @functools.wraps(function)
    def wrapper(*arguments):
        name = "_".join([function.__name__, *map(str, arguments)])
        path = folder / f"{name}.json"
        if not path.exists():
            text = json.dumps(function(*arguments), default=lambda x: x.tolist())
            folder.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        return json.loads(path.read_text())

    return wrapper


def _call(module, name, *arguments):
    return getattr(importlib.import_module(module), name)(*arguments)


def mapped(function, items, *arguments):
    """Give ``function(item, *arguments)`` for each item, with a process for each core."""
    n_jobs = int(os.environ.get("MNE_PEB_JOBS", -1))
    jobs = (
        delayed(_call)(function.__module__, function.__name__, item, *arguments)
        for item in items
    )
    return Parallel(n_jobs)(jobs)


@functools.cache
def sample_evokeds():
    """Read the four real responses, by name, with their bad channels marked."""
    evokeds = mne.read_evokeds(data("sample/audvis-ave.fif.gz"), baseline=(None, 0))
    for evoked in evokeds:
        evoked.info["bads"] = ["MEG 2443", "EEG 053"]
    return {evoked.comment: evoked for evoked in evokeds}


@functools.cache
def sample_model(space="cortex", triangles=1280):
    """Give the sample subject's transform, a source space and a one-layer BEM."""
    surfaces = mne.read_bem_surfaces(data(f"sample/sample-{triangles}-bem.fif"))
    src = mne.read_source_spaces(data(f"derived/sample-{space}-src.fif"))
    trans = mne.read_trans(data("sample/sample-trans.fif"))
    return trans, src, mne.make_bem_solution(surfaces)


@functools.cache
def sample_forward(space="cortex", triangles=1280):
    """Give a fixed-orientation MEG forward on "cortex" or "offmesh"."""
    path = FORWARDS / f"{space}-{triangles}-fwd.fif"
    if not path.exists():
        info = mne.io.read_info(data("sample/audvis-ave.fif.gz"))
        model = sample_model(space, triangles)
        FORWARDS.mkdir(parents=True, exist_ok=True)
        mne.make_forward_solution(info, *model, eeg=False, mindist=5).save(path)
    forward = mne.read_forward_solution(path)
    return mne.convert_forward_solution(forward, force_fixed=True)


@functools.cache
def template_forward(system="ctf275", off_mesh=False, sfreq=200.0):
    """Give the template head, and a forward on its mesh or on 5,000 points off it."""
    head = datasets.load_template(system, sfreq=sfreq)
    path = CACHE / f"{system}-{'offmesh' if off_mesh else 'mesh'}-fwd.fif"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        head.make_forward(head.off_mesh(5000) if off_mesh else None).save(path)
    return head, mne.read_forward_solution(path)


def individual_sources(spacing):
    """Give the individual white surface. A number is a count of random vertices."""
    name = "all" if isinstance(spacing, int) else spacing
    src = mne.setup_source_space(
        "individual", name, subjects_dir=data("."), add_dist=False
    )
    for space in src if name == "all" else []:
        vertno = np.sort(
            np.random.default_rng(0).permutation(space["np"])[: spacing // 2]
        )
        inuse = np.bincount(vertno, minlength=space["np"])
        space.update(
            vertno=vertno, inuse=inuse, nuse=len(vertno), use_tris=None, nuse_tri=0
        )
    return src


def show(title, rows):
    """Print a list of dicts as a table."""
    import pandas as pd

    table = pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format)
    print(f"\n{title}\n{table}", flush=True)
