"""The whitened space that data, noise and lead field share."""

from dataclasses import dataclass, replace

import mne
import numpy as np
from scipy import linalg

from ..._base.checks import name_list
from ..._base.covariances import shrunk
from ..._base.logging import logger, warn
from ..._base.typing import Array, Rank
from ...exceptions import DataWarning
from ..channels import geometry, selection
from ..channels.geometry import check_references
from ..channels.kinds import channel_types, signal_types
from ..recording import Recording
from ..screening import check_naves, check_signal_sizes
from . import rank as ranks
from .covariance import DataCovariance, check_new_data, data_covariance, read_covariance

# MNE's default share of the diagonal, for a noise covariance that is singular.
_SHRINKAGE = 0.1


@dataclass(frozen=True)
class SensorSpace:
    """A map from good channels to whitened modes, and what it was built for.

    Attributes
    ----------
    ch_names : list of str
        The channels, in the data's order.
    whitener : array, shape (n_modes, n_channels)
        Projects, reduces to the true rank and whitens.
    colorer : array, shape (n_channels, n_modes)
        Takes modes back to sensor units.
    noise_types : list of str
        The sensor types present.
    noise_components : array, shape (n_types, n_modes, n_modes)
        Each type's share of the whitened noise. They sum to the identity.
    projections : list of array, shape (n_channels, n_vectors)
        What the projectors of each fitted recording remove.
    grade : int
        The CTF compensation grade.
    dev_head_t : array, shape (4, 4) | None
        The head position of the forward, if MEG is used for sources.
    noise_patterns : array, shape (n_modes, n_modes) | None
        Its eigenvectors are the noise's spatial patterns, and its eigenvalues their
        variances before whitening. None without a noise covariance.
    """

    ch_names: list[str]
    whitener: Array
    colorer: Array
    noise_types: list[str]
    noise_components: Array
    projections: list[Array]
    grade: int
    dev_head_t: Array | None
    noise_patterns: Array | None = None

    @property
    def n_modes(self) -> int:
        """The dimension of the whitened space."""
        return len(self.whitener)

    def whiten(self, matrix: Array) -> Array:
        """Whiten a second moment, or a stack of them."""
        return self.whitener @ matrix @ self.whitener.T

    def reduce(self, modes: Array) -> "SensorSpace":
        """Keep the span of orthonormal ``modes``, shape (n_modes, n_kept)."""
        patterns = self.noise_patterns
        return replace(
            self,
            whitener=modes.T @ self.whitener,
            colorer=self.colorer @ modes,
            noise_components=modes.T @ self.noise_components @ modes,
            noise_patterns=None if patterns is None else modes.T @ patterns @ modes,
        )

    def check(self, recording: Recording, centred: bool = False) -> None:
        """Require that new data were measured and projected like the fitted ones.

        ``centred`` says that the caller removes a Raw's offsets, so they do no harm.
        """
        for info in recording.infos:
            good = set(info["ch_names"]) - set(info["bads"])
            if lost := [name for name in self.ch_names if name not in good]:
                raise ValueError(
                    f"The fit used channels that are now bad or missing: "
                    f"{name_list(lost)}. Fit again without them."
                )
        types = channel_types(recording.info)
        mean = np.array([types.get(name) == "eeg" for name in self.ch_names], float)
        for projs in selection.projectors(recording):
            removed = selection.removed_directions(projs, self.ch_names)
            # The whitener itself gives the data any average reference that the fit had.
            spans = removed, linalg.orth(np.column_stack([removed, mean]))
            if not any(_same_span(a, b) for a in spans for b in self.projections):
                raise ValueError(
                    f"The projectors of these data ({removed.shape[1]} vectors) differ "
                    f"from those at fit ({self.projections[0].shape[1]} vectors). Use "
                    "the same projectors, or fit again."
                )
        selection.check_grade(recording, self.ch_names, self.grade, "the fit")
        if self.dev_head_t is not None:
            geometry.check_head_position(recording.infos, self.dev_head_t, "the fit")
        check_new_data(recording, self.ch_names, centred)


def _same_span(first: Array, second: Array) -> bool:
    if first.shape != second.shape:
        return False
    return bool(np.linalg.norm(first - second @ (second.T @ first)) < 1e-3)


def make_sensor_space(
    recording: Recording,
    noise_cov: mne.Covariance | None = None,
    lead_info: mne.Info | None = None,
    *,
    rank: Rank = None,
    data: DataCovariance | None = None,
) -> tuple[SensorSpace, DataCovariance]:
    """Check the inputs against each other, and build their whitened space.

    Parameters
    ----------
    recording : Recording
        The data.
    noise_cov : mne.Covariance | None
        With None, the noise is white and each sensor type is scaled by its data.
    lead_info : mne.Info | None
        The lead field's channels, for source work. That also needs a head position and,
        for EEG, an average reference.
    rank : None | "info" | "full" | int | dict
        As in MNE. None finds the rank from the data and the noise.
    data : DataCovariance | None
        Their covariance, if it is known. Its channels are then the ones used.

    Returns
    -------
    space : SensorSpace
        The whitened space.
    data : DataCovariance
        The data's second moment on its channels.
    """
    if data is None:
        names = selection.good_channels(recording, noise_cov, lead_info)
    else:
        names = data.ch_names
    described_types = signal_types(recording.info)
    type_of = {name: described_types[name] for name in names}
    types = np.array(list(type_of.values()))
    stated = ranks.stated_ranks(rank, recording.info, type_of)
    data_projs = selection.projectors(recording)
    every = [proj for projs in data_projs for proj in projs]
    every += [] if noise_cov is None else noise_cov["projs"]
    removed = selection.removed_directions(every, names)
    if removed.shape[1] >= len(names):
        raise ValueError("The projectors remove all of the good channels' data.")

    described = recording.info if lead_info is None else lead_info
    grade = selection.compensation_grade(described, names)
    other = "the first recording" if lead_info is None else "the forward"
    selection.check_grade(recording, names, grade, other)
    dev_head_t = None
    if lead_info is not None:
        geometry.check_positions(described, names)
        geometry.warn_without_references(recording.info, names)
        selection.check_average_reference(removed, types)
        if np.any(types != "eeg"):
            position = described["dev_head_t"]
            dev_head_t = None if position is None else np.array(position["trans"])
            geometry.check_head_position(recording.infos, dev_head_t, other)

    if noise_cov is not None:
        # With the average reference, one electrode may have been zero.
        references = (types == "eeg") & removed.any(axis=1)
        noise = read_covariance(noise_cov, names, "the noise covariance", references)
    data = data_covariance(recording, names) if data is None else data
    if lead_info is not None:
        check_signal_sizes(recording, type_of, np.diag(data.matrix))
    projector = np.eye(len(names)) - removed @ removed.T
    reference = data.matrix if noise_cov is None else noise
    scale = _type_scale(np.sum(projector @ reference * projector, axis=1), types)
    scaler = scale[:, None] * projector
    share = recording.independent_share()
    signal = ranks.ScaledMoment(scaler @ data.matrix @ scaler.T, data.n_times * share)
    # The range of the scaled projector is what is orthogonal to S⁻¹ U.
    allowed = np.linalg.qr(removed / scale[:, None], "complete")[0][
        :, removed.shape[1] :
    ]
    basis = found = ranks.spanned(signal, allowed, types)
    if noise_cov is None:
        root = scaler / scale
        background = ranks.ScaledMoment(root @ root.T, np.inf)
        logger.info(f"{len(names)} channels; the data have rank {found.shape[1]}.")
    else:
        # An ad hoc covariance has no samples, and needs none.
        count = noise_cov["nfree"] * share if noise_cov["nfree"] > 1 else np.inf
        background = ranks.ScaledMoment(scaler @ noise @ scaler.T, count)
        quiet = ranks.spanned(background, allowed, types)
        basis = ranks.common_subspace(found, quiet, allowed)
        logger.info(
            f"{len(names)} channels; the data have rank {found.shape[1]} and the noise "
            f"rank {quiet.shape[1]}. They share {basis.shape[1]} dimensions."
        )
        if not stated and basis.shape[1] < min(found.shape[1], quiet.shape[1]) / 2:
            raise ValueError(
                f"The data (rank {found.shape[1]}) and the noise covariance (rank "
                f"{quiet.shape[1]}) share only {basis.shape[1]} dimensions. Clean both "
                "in the same way."
            )
    maxwell = any(
        step.get("max_info", {}).get("sss_info")
        for step in recording.info["proc_history"]
    )
    if rank is None and maxwell:
        stated = ranks.maxwell_ranks(recording.info, type_of, basis, signal)
    if stated:
        moments = signal, None if noise_cov is None else background
        basis = ranks.impose(stated, basis, allowed, moments, types, maxwell)

    values, vectors = _noise_spectrum(background, basis)
    present = [str(each) for each in dict.fromkeys(sorted(types))]
    parts = [vectors[types == each] for each in present]
    space = SensorSpace(
        ch_names=names,
        whitener=(vectors / np.sqrt(values)).T @ scaler,
        colorer=vectors * np.sqrt(values) / scale[:, None],
        noise_types=present,
        noise_components=np.array([part.T @ part for part in parts]),
        projections=[
            selection.removed_directions(projs, names) for projs in data_projs
        ],
        grade=grade,
        dev_head_t=dev_head_t,
        noise_patterns=None if noise_cov is None else np.diag(values),
    )
    if lead_info is not None and noise_cov is not None and noise_cov["nfree"] > 1:
        check_naves(recording, names, space.whitener)
    return space, data


def _type_scale(variances: Array, types: Array) -> Array:
    """Give each channel the factor that brings its type to unit variance."""
    scale = np.empty(len(types))
    for name in set(types):
        level = variances[types == name].mean()
        if not level > 0:
            raise ValueError(f"The projectors leave nothing of the {name} channels.")
        scale[types == name] = level**-0.5
    return scale


def _noise_spectrum(noise: ranks.ScaledMoment, basis: Array) -> tuple[Array, Array]:
    """Decompose the noise within a basis, and shrink it if it cannot be trusted."""
    values, vectors = noise.leading(basis)
    if values[-1] < -1e-4 * values[0]:
        raise ValueError("The noise covariance is not positive semi-definite.")
    singular = values[-1] < 1e-10 * values[0]
    if singular or (
        noise.n_samples < len(values) and values[-1] < 1e-3 * values.mean()
    ):
        warn(
            f"The noise covariance is singular in {len(values)} dimensions (too few "
            f"samples, or too high a rank), and is shrunk by {_SHRINKAGE} towards its "
            'diagonal. Estimate it from more data, or with method="shrunk".',
            DataWarning,
        )
        values = shrunk(np.maximum(values, 0), values.mean(), _SHRINKAGE)
    return values, vectors


def lead_field_channels(info: mne.Info, purpose: str, eeg: bool = False) -> mne.Info:
    """Give a recording's header, in which only channels with a lead field are good."""
    types = channel_types(info)
    names = {name for name, kind in types.items() if eeg or kind != "eeg"}
    if not names - set(info["bads"]):
        raise ValueError(f"{purpose} needs MEG, and the data have no good MEG channel.")
    check_references(info, sorted(names))
    channels = info.copy()
    channels["bads"] = [name for name in types if name not in names]
    return channels
