"""The spectra and the connectivity of a recording, and their part of the report."""

from dataclasses import dataclass
from functools import partial

import mne
import pandas as pd

from .. import viz
from .._base.checks import import_extra
from .._base.typing import Json
from .._data.states.sequence import StateSequence
from .._data.trial_noise import covariance_alone
from .._data.window import Selection
from .._forward.atlas import Atlas
from .._forward.template import template_cortex
from .._inverse.estimator import PEBInverse
from .._inverse.priors import EBB, EarlySBL, Prior, as_prior
from .._ongoing.rhythms.bands import BANDS, COUPLING_BANDS, Bands
from .._ongoing.rhythms.connectivity import Connections, region_connectivity
from .._ongoing.rhythms.portraits import StatePortraits
from .._ongoing.rhythms.power import source_spectra
from .._ongoing.rhythms.sections import title_of
from .._ongoing.rhythms.spectra import Spectra
from ..viz._report.maps import show_map
from ..viz._report.page import Page
from .data import PreparedData
from .fitting import make_inverse
from .inputs import Inputs

_SHOWN = 10  # rows of a long table
# What the user's band leaves of a usual one must be this wide, in Hz.
_NARROWEST = 2.0


@dataclass(frozen=True, eq=False)
class Rhythms:
    """What was asked for of the two, and the methods' sentences.

    With states, also their table, and the sharper spectra that their portraits are of.
    """

    spectra: Spectra | None = None
    connectivity: Connections | None = None
    states: pd.DataFrame | None = None
    state_spectra: Spectra | None = None
    methods: str = ""

    def portraits(self) -> StatePortraits | None:
        """Describe the states, if they have spectra."""
        if self.state_spectra is None or self.states is None:
            return None
        return StatePortraits(self.state_spectra, self.states, self.connectivity)


def check_rhythms(data: PreparedData) -> bool:
    """Tell whether there are any to find, and refuse those that cannot be."""
    asked = [
        name for name in ("spectra", "connectivity") if getattr(data.options, name)
    ]
    if isinstance(data.inst, list):
        for name in asked:
            data.decisions.refuse(name, "it needs continuous data or trials")
        return False
    if data.options.connectivity:
        import_extra("mne_connectivity", "Connectivity")
    return bool(asked)


def _prior_of_spectra(inputs: Inputs, usual: Prior, purpose: str) -> str | Prior:
    """Give the leading prior if it is linear, and else the usual one for a purpose."""
    prior = next(iter(inputs.options.priors().values()))
    if as_prior(prior).linear:
        return prior
    reason = f"{as_prior(prior).name} leaves most regions without a signal"
    inputs.decisions.add(f"The prior of {purpose} is {usual.name}", reason, "prior")
    return usual


def _estimator(inputs: Inputs, prior: str | Prior) -> PEBInverse:
    """Set up an inversion for rhythms."""
    # A baseline holds the very rhythms that are sought, so only its levels count.
    noise = inputs.noise
    cov = noise.cov
    if cov is not None and (noise.is_baseline or inputs.options.diagonal_noise):
        cov = covariance_alone(cov).copy().as_diag()
    return make_inverse(inputs, prior, cov)


def _bands(inputs: Inputs, usual: Bands) -> Bands | None:
    """Cut the usual bands to the user's, which is one band if it has none of them."""
    if inputs.options.band is None:
        return None
    low, high = Selection(band=inputs.options.band).band or (0, 0)
    cut = {
        name: (max(a, low or 0), min(b, high or b)) for name, (a, b) in usual.items()
    }
    kept = {name: (a, b) for name, (a, b) in cut.items() if b - a >= _NARROWEST}
    return kept or {f"{low:g} to {high:g} Hz": (low or 0, high or 0)}


def find_rhythms(
    inputs: Inputs,
    states: StateSequence | None,
    conditions: list[str] | str | None = None,
) -> Rhythms:
    """Compute what the options ask for, by state or else by the trials' conditions.

    ``conditions`` lists some within the recording, or else is a name for all of it.
    """
    if not check_rhythms(inputs.data):
        return Rhythms()
    options, data = inputs.options, inputs.data
    inst = data.inst
    has_own = isinstance(inst, mne.BaseEpochs) and len(data.conditions) > 1
    if has_own and states is None and conditions is None:
        inst = {each.name: each.inst for each in data.conditions}
    if isinstance(conditions, str):
        inst, conditions = {conditions: inst}, None
    shared: Json = dict(
        conditions=conditions,
        regions=inputs.atlas.regions,
        tmin=options.tmin,
        tmax=options.tmax,
    )
    spectra = state_spectra = connections = None
    sentences = []
    if options.spectra:
        inverse = _estimator(inputs, _prior_of_spectra(inputs, EBB(), "the spectra"))
        bands = _bands(inputs, BANDS)
        spectra = source_spectra(inverse, inst, states, bands=bands, **shared)
        sentences.append(
            "The sources' spectra came from the sensors' cross-spectra (Welch, 1967), "
            f"through the {as_prior(inverse.prior).name} prior as learned in each band, "
            "and were split into peaks and an aperiodic component (Donoghue et al., 2020)."
        )
    if spectra is not None and states is not None:
        prior = _prior_of_spectra(inputs, EarlySBL(), "the states' maps")
        inverse = _estimator(inputs, prior)
        whole = dict(all=tuple(spectra.frequencies[[0, -1]].tolist()))
        state_spectra = source_spectra(inverse, inst, states, bands=whole, **shared)
    if options.connectivity:
        # Whatever maps the power: the other priors leak too much to find the edges.
        inverse = _estimator(inputs, EarlySBL())
        shared.update(bands=_bands(inputs, COUPLING_BANDS), rng=options.seed)
        connections = region_connectivity(inverse, inst, states, **shared)
        sentences.append(
            "Each region's leading component, through the "
            f"{as_prior(inverse.prior).name} prior as learned in each band, gave the "
            "correlation of orthogonalised envelopes (Hipp et al., 2012), as amplitudes "
            "and not as log power, the imaginary "
            "coherence (Nolte et al., 2004) and the weighted phase lag index (Vinck et "
            "al., 2011), in MNE-Connectivity. They were tested against "
            "surrogates that keep the leakage, and corrected over all edges by the largest "
            "statistic."
        )
    table = None if states is None else states.to_data_frame()
    return Rhythms(spectra, connections, table, state_spectra, " ".join(sentences))


def _add_spectra(page: Page, spectra: Spectra, atlas: Atlas) -> None:
    for condition, state in spectra.sections:
        if state is None:  # states have their portraits
            draw = partial(viz.plot_spectra, spectra, condition)
            caption = (
                "Grey: every region. In colour: the strongest one in each band. Each band "
                "has its own prior, which makes the steps at the dotted lines."
            )
            page.figure(f"Spectra: {title_of(condition, state)}", draw, caption)
    condition, state = spectra.sections[0]
    for band, (low, high) in spectra.bands.items() if state is None else ():
        stc = spectra.band_map(band, condition)
        stc.data **= 0.5
        caption = f"Root mean square current from {low:g} to {high:g} Hz."
        show_map(page, f"{band}: {condition}", stc, atlas, caption)


def regions_to_draw(atlas: Atlas) -> Atlas | None:
    """Give the cortex that has an atlas's regions. None for the template's own."""
    if atlas.parcellation is None:
        return None
    if atlas.has_surfaces:
        return atlas
    return Atlas(template_cortex("ico4"), labels=atlas.labels)


def _add_connections(page: Page, connections: Connections, atlas: Atlas | None) -> None:
    table, found = connections.table, connections.significant()
    page.text(
        "Connectivity",
        f"{len(found)} edges have a corrected p below 0.05 and are no ghosts of a stronger "
        f"one; {(table['p'] < 0.05).sum() - len(found)} more may be ghosts. These sensors "
        f"cannot tell apart {1 - table['separable'].mean():.0%} of the pairs of regions.",
    )
    if len(found):
        shown = found.sort_values("p", kind="stable").head(_SHOWN)
        page.table("Edges", shown.drop(columns=["ghost_of", "unbiased", "duration"]))
        caption = "The strongest of those edges, in any condition or state."
        draw = partial(viz.plot_connections, connections, anatomy=atlas)
        page.figure("Edges, from above", draw, caption)


def add_portraits(page: Page, portraits: StatePortraits, atlas: Atlas | None) -> None:
    """Give each state a row of pictures."""
    page.table("What each state is", portraits.to_data_frame())
    for state in portraits.states:
        draw = partial(viz.plot_portrait, portraits, state, anatomy=atlas)
        page.figure(f"State {state}", draw)


def add_rhythms(page: Page, rhythms: Rhythms, atlas: Atlas) -> None:
    """Put them on a page."""
    if rhythms.spectra is not None:
        _add_spectra(page, rhythms.spectra, atlas)
    if rhythms.connectivity is not None:
        _add_connections(page, rhythms.connectivity, regions_to_draw(atlas))
    if (portraits := rhythms.portraits()) is not None:
        add_portraits(page, portraits, regions_to_draw(atlas))
    if rhythms.methods:
        page.methods(rhythms.methods)
