"""Source variances that several subjects share (after Litvak and Friston 2008).

Subject ``s`` has ``Σ = Σᵢ wᵢ Qᵢ + a L diag(B θ) Lᵀ``, with its own lead field ``L``, noise
weights ``w`` and scale ``a``. ``B`` takes the shared variances ``θ`` to its sources. All
follow MacKay's fixed point. Each subject proposes an update of ``θ``, and the proposals are
averaged. Pooling the evidence instead would let one clean subject overrule all others.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._common.typing import Array
from .groups import leading_modes, outer_sum, source_products, times
from .inversion import invert
from .noise import Noise
from .reml import MIN_WEIGHT, Moment, mean_diagonals

_N_MODES = 80
# The updates of a subject's own weights, for each update of the shared variances.
_OWN_STEPS = 4
_FIRST_WEIGHT = 0.2


@dataclass(frozen=True)
class Member:
    """What the shared fit needs of one subject, with everything scaled to about one.

    Attributes
    ----------
    gain : array of float32, shape (n_sources, n_orient, n_modes)
        The lead field.
    moment : array, shape (n_modes, n_modes)
        The data.
    noise : array, shape (n_components, n_modes, n_modes)
        The components of the noise.
    floors : array, shape (n_components,)
        Their least weights.
    spread : sparse array, shape (n_sources, n_shared)
        ``B``.
    """

    gain: Array
    moment: Array
    noise: Array
    floors: Array
    spread: sparse.csr_array

    @classmethod
    def of(
        cls, gain: Array, moment: Moment, noise: Noise, spread: sparse.csr_array
    ) -> "Member":
        """Reduce a subject's whitened lead field, data and noise."""
        basis = leading_modes(gain, _N_MODES)
        gain = times(gain, basis)
        moment = moment.within(basis)
        noise = noise.within(basis)
        scales = mean_diagonals(noise.components)
        return cls(
            (gain / np.sqrt(np.mean(gain**2))).astype(np.float32),
            moment.matrix / moment.scale,
            noise.components / scales[:, None, None],
            noise.floors(moment) * scales / moment.scale,
            spread,
        )


def _update(member: Member, variances: Array, weights: Array) -> Array:
    """Update a subject's own weights in place; give its proposal for ``θ``.

    That has the same sum, and is unchanged where the subject has no sources.
    """
    field = outer_sum(member.gain, member.spread @ variances)
    size = np.mean(np.diag(field))
    components = np.concatenate([member.noise, field[None] / size])
    least = np.maximum(np.append(member.floors, 0), MIN_WEIGHT)
    for step in range(_OWN_STEPS + 1):
        precision = invert(np.tensordot(weights, components, 1))[0]
        weighted = precision @ member.moment @ precision
        if step < _OWN_STEPS:
            observed = np.tensordot(components, weighted, 2)
            expected = np.tensordot(components, precision, 2)
            weights[:] = np.maximum(weights * observed / expected, least)
    observed, expected = (
        source_products(member.gain, each) @ member.spread
        for each in (weighted, precision)
    )
    seen = expected > 0
    proposal = variances.copy()
    proposal[seen] *= observed[seen] / expected[seen]
    proposal[seen] *= variances[seen].sum() / proposal[seen].sum()
    return proposal


def shared_variances(members: Sequence[Member], n_steps: int) -> Array:
    """Learn ``θ``, with a mean of one. Only one member is needed at a time.

    Every subject counts alike, however many samples it has. A fixed number of steps leaves
    a source a width; in the limit, each would be single points.
    """
    variances = np.zeros(members[0].spread.shape[1])
    weights = []
    for member in members:
        # It stays zero where nobody has sources.
        variances[member.spread.sum(axis=0) > 0] = 1
        weights.append(np.full(len(member.noise) + 1, _FIRST_WEIGHT))
    for _ in range(n_steps):
        total = np.zeros(len(variances))
        for member, own in zip(members, weights, strict=True):
            total += _update(member, variances, own)
        variances = total / total.mean()
    return variances
