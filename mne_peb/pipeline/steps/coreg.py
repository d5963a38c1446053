"""Find the head's position, and say whether to trust it."""

from functools import partial

import mne
import numpy as np
import pandas as pd

from ... import viz
from ...atlas import Atlas
from ...coreg import CoregSearch
from ...coreg.pose import AXES
from ...inverse import PEBInverse
from ...sensors import Recording
from ...sensors.placeholder import placeholder_forward
from ..inputs import Inputs
from ..output import Output
from ..work import Step, Work, check_head_model
from .estimates import show_map


def _check(inputs: Inputs) -> None:
    inputs.head.require_own("--coreg")
    check_head_model(inputs)
    placeholder_forward(Recording(inputs.data), "--coreg")


def run(work: Work, out: Output) -> None:
    """Run the step."""
    inputs = work.inputs
    settings = work.settings
    options = {n: getattr(settings, n) for n in ("mindist", "orientation", "band")}
    model = inputs.head.trans, inputs.head.src, inputs.head.bem, inputs.noise_cov
    search = CoregSearch(
        *model,
        rank=inputs.rank,
        subjects_dir=inputs.head.scalp_folder(),
        rng=settings.seed,
        **options,
    ).fit(inputs.independent)
    path = out.path("corrected", "trans.fif")
    radius = search.credible_radius() * 1e3
    mne.write_trans(path, search.trans_, verbose=False)
    search.save(out.path("coreg", "search.h5"))
    moved = search.displacement_ * 1e3
    out.values.update(
        trans=path.name, reliable=search.reliable_, moved_mm=moved, radius_mm=radius
    )
    verdict = "It is reliable, and the sources are estimated with it."
    if not search.reliable_:
        reasons = "; ".join(search.problems_)
        verdict = f"It is NOT reliable ({reasons}), so the given transform is kept."
    out.text(
        "Verdict",
        f"The correction moves the sources by {moved:.1f} mm, with a 95% radius of "
        f"{radius:.1f} mm, and gains {search.free_energy_gain_:.0f} nats. {verdict}",
    )
    out.methods(
        "The head's position was estimated from the MEG data by its model evidence (López "
        f"et al., 2012; Martínez-Vargas et al., 2016). The correction, of {moved:.1f} mm, "
        f"was {'applied' if search.reliable_ else 'not reliable and not applied'}."
    )
    units = np.repeat([1e3, 1], 3)
    columns = dict(
        correction=search.pose_ * units, sd=search.samples_.std(axis=0) * units
    )
    table = pd.DataFrame(dict(axis=AXES, unit=["mm"] * 3 + ["degrees"] * 3, **columns))
    out.table("The head's move", table.round(2), "pose")
    out.figure("The head before and after", partial(viz.plot_head_move, search))
    out.figure("Evidence along each axis", partial(viz.plot_pose_profiles, search))
    out.figure("Posterior of the pose", partial(viz.plot_pose_posterior, search))
    if search.reliable_ and out.draws:
        for when, trans in (
            ("before", None),
            ("after", mne.read_trans(path, verbose=False)),
        ):
            forward = inputs.head.forward(trans)
            inverse = PEBInverse(forward, inputs.noise_cov, rank=inputs.rank)
            rms = inverse.fit(inputs.data).source_rms_
            caption = f"EBB prior, free energy {inverse.free_energy_:.0f}."
            show_map(
                out, f"Sources {when} the correction", rms, Atlas(forward), caption
            )


STEP: Step = Step(
    "Head position",
    run,
    wanted=lambda settings: settings.coreg,
    settings=("mindist", "orientation", "band", "seed"),
    files=(*Step.files, "surf"),
    check=_check,
)
