"""Where MNE's own methods put each row's latency, with the same head and noise."""

import mne
import numpy as np
import pandas as pd
from mne.minimum_norm import apply_inverse, make_inverse_operator
from scipy.spatial.distance import cdist

from .._base.arrays import has_field, times
from .._base.logging import caught_warnings
from .._base.parallel import one_thread
from .._base.typing import Array
from .._data.trial_noise import covariance_alone
from .._forward.head import Head
from .._forward.sources import read_gain
from .record import LocalizationRecord

MAPS = "eLORETA", "dSPM"
METHODS = *MAPS, "dipole"
_XYZ = ["x", "y", "z"]
# A map's height at a source is its largest value within this many metres.
_NEAR = 0.015
# A method that peaks farther off than this, and than the radius, does not bear a row out.
_FAR = 0.03
# The last digits of eLORETA's weights take most of its time.
_ROUGHLY = dict(eps=1e-3)


def _fields(result: LocalizationRecord, rows: pd.DataFrame) -> mne.Evoked:
    """Give the field at each row's latency, as the samples of one average."""
    findings = {each.condition: each for each in result._leading}
    names = result._leading[0].inverse.ch_names_
    columns = []
    for condition, time in zip(rows["condition"], rows["time"], strict=True):
        evoked = findings[condition].as_fitted()
        columns.append(evoked.get_data(names)[:, np.abs(evoked.times - time).argmin()])
    info = evoked.info.copy()
    if result.head is not None and result.head.info is not None:
        # The electrodes lie where the head has them.
        places = {each["ch_name"]: each["loc"] for each in result.head.info["chs"]}
        for each in info["chs"]:
            each["loc"] = places.get(each["ch_name"], each["loc"])
    values = np.zeros((info["nchan"], len(columns)))
    values[mne.pick_channels(info.ch_names, names, ordered=True)] = np.transpose(
        columns
    )
    info["bads"] = [
        name for name in evoked.copy().pick("data").ch_names if name not in names
    ]
    return mne.EvokedArray(values, info)


def _scan(
    forward: mne.Forward, fields: mne.Evoked, noise: mne.Covariance
) -> tuple[Array, Array]:
    """Give the source whose dipole fits each sample best, and the share it explains."""
    whitener, names = mne.cov.compute_whitener(noise, fields.info, pca=True)
    values = whitener @ fields.get_data(names)
    gain = read_gain(forward, names, whitener)
    powers, axes = np.linalg.eigh(gain @ gain.mT)
    # As in MNE's fit, a direction counts if it has a fifth of the strongest one's field.
    is_seen = (powers > 0.04 * powers[:, -1:]) & has_field(powers[:, -1:])
    along = (axes.mT @ times(gain, values)) ** 2
    explained = np.sum(along / np.where(is_seen, powers, np.inf)[..., None], axis=1)
    shares = explained.max(axis=0) / np.sum(values**2, axis=0)
    return forward["source_rr"][explained.argmax(axis=0)], shares


def _dipoles(
    head: Head, fields: mne.Evoked, noise: mne.Covariance
) -> tuple[Array, Array]:
    """Give the same for a dipole that may lie anywhere."""
    fitted = mne.fit_dipole(fields, noise, head.bem, head.trans, tol=1e-3)[0]
    return fitted.pos, fitted.gof / 100


def second_opinions(
    result: LocalizationRecord, rows: pd.DataFrame, quickly: bool = False
) -> pd.DataFrame:
    """Give the table of :meth:`mne_peb.Localization.second_opinion` for some rows.

    ``quickly``, as for a report, keeps the dipole to the forward's sources, and stops
    eLORETA's iterations early.
    """
    if any(each.evoked is None for each in result._leading):
        raise ValueError(
            "A second opinion needs a latency, and these sources are of power."
        )
    table = rows[["source", "condition", "time"]].copy()
    if rows.empty:
        return table
    forward, own = result.forward, rows[_XYZ].to_numpy(float)
    head, params = (None, _ROUGHLY) if quickly else (result.head, None)
    peaks, more = {}, {}
    # Their warnings are of inputs that the fit has checked.
    with caught_warnings(), mne.use_log_level("error"), one_thread():
        fields, noise = _fields(result, rows), result.noise_cov
        noise = covariance_alone(noise) if noise else mne.make_ad_hoc_cov(fields.info)
        is_fixed = mne.forward.is_fixed_orient(forward)
        options = dict(fixed=True, depth=None) if is_fixed else {}
        operator = make_inverse_operator(fields.info, forward, noise, **options)
        distances = cdist(forward["source_rr"], own)
        is_near = distances <= np.maximum(_NEAR, distances.min(axis=0))
        for method in MAPS:
            stc = apply_inverse(fields, operator, method=method, method_params=params)
            values = np.abs(stc.data)
            peaks[method] = forward["source_rr"][values.argmax(axis=0)]
            more[method] = (
                "height",
                np.max(values * is_near, axis=0) / values.max(axis=0),
            )
        peaks["dipole"], explained = (
            _dipoles(head, fields, noise) if head else _scan(forward, fields, noise)
        )
        more["dipole"] = "explains", explained
    for method, points in peaks.items():
        located = result.atlas.locate(pd.DataFrame(points, rows.index, _XYZ))
        located.insert(0, "distance", np.linalg.norm(points - own, axis=1))
        located.insert(1, *more[method])
        table = table.join(located.add_prefix(f"{method}_"))
    return table


def readable_opinions(table: pd.DataFrame) -> pd.DataFrame:
    """Give them as a report shows them."""
    shown = pd.DataFrame(
        {"#": table["source"], "latency (ms)": (1e3 * table["time"]).round()}
    )
    for method in METHODS:
        pairs = zip(table[f"{method}_distance"], table[f"{method}_region"], strict=True)
        shown[method.replace("dipole", "dipole scan")] = [
            f"{1e3 * distance:.0f} mm"
            + (f", {region}" if isinstance(region, str) else "")
            for distance, region in pairs
        ]
    return shown


def unsupported(table: pd.DataFrame, rows: pd.DataFrame) -> list[str]:
    """Say which rows no other method peaks near, or maps to half its height."""
    nearest = table[[f"{method}_distance" for method in METHODS]].min(axis=1)
    highest = table[[f"{method}_height" for method in MAPS]].max(axis=1)
    is_alone = (nearest > np.fmax(_FAR, rows["radius"])) & (highest < 0.5)
    return [
        f"Source {number} rests on this model alone: at its latency neither eLORETA, dSPM "
        "nor a dipole scan shows it."
        for number in table["source"][is_alone]
    ]
