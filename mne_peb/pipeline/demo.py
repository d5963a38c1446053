"""The demo: simulate on the template head, and run a job on the result."""

from pathlib import Path

import mne

from .._logging import logger
from .._typing import PathLike
from ..datasets import load_template
from ..simulation import simulate_patches
from .inputs import Files
from .report import write_report
from .runner import Job, staged
from .settings import Settings


def demo(out: PathLike, *, overwrite: bool = False) -> Path:
    """Simulate a recording, invert it, and give the path of the report."""
    with staged(out, overwrite) as folder:
        logger.info("Simulating three patches on the template head.")
        head = load_template()
        forward = head.make_forward(head.off_mesh())
        simulation = simulate_patches(head.info, forward, rng=0)
        files = Files(folder / "simulated-ave.fif", forward=folder / "template-fwd.fif")
        simulation.data.save(files.recording, verbose=False)
        head.make_forward().save(files.forward, verbose=False)
        job = Job(files, Settings(prior=("iid", "loreta", "ebb", "msp")), folder)
        job.work.truth = mne.transforms.apply_trans(head.trans, simulation.positions)
        write_report(folder / "report.html", "mne-peb demo", job.run())
    return Path(out) / "report.html"
