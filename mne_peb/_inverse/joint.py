"""The posterior of focal sources and a widespread part together."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._common.typing import Array
from .._cortex import Green
from .._evidence.groups import source_products, times
from .._evidence.responses import rows
from .._evidence.responses.found import FoundSource
from .posterior import Posterior, make_linear_posterior
from .priors import Problem, Solution
from .sampled import MixturePosterior


@dataclass(frozen=True)
class JointPosterior:
    """One state's posterior. Its mean is the sum of its two parts', and linear in the data.

    Attributes
    ----------
    found : list of FoundSource
        The sources, with their currents in A m along the fit's own axes.
    few : MixturePosterior
        What those come to at each of the forward's sources.
    widespread : Posterior | None
        The distributed estimate of what they leave, if that is more than noise.
    widespread_share : float
        Its share of the fitted field's whitened power.
    times : array, shape (n_times,) | None
        Those of the sources' waves. None if the data had no course in time.
    structures : list of str
        For each source: the deep structure that it lies in, or the empty text.
    averages : array, shape (n_averages, n_modes, n_times) | None
        The whitened averages that were fitted, if there were several.
    deep_kernel : array, shape (n_deep, 3, n_modes) | None
        From whitened data to the currents of the deep forward's sources, if there is one.
    """

    found: list[FoundSource]
    few: MixturePosterior
    widespread: Posterior | None
    widespread_share: float
    times: Array | None
    structures: list[str]
    averages: Array | None = None
    deep_kernel: Array | None = None

    @property
    def n_unplaced(self) -> int:
        """How many sources are probable, but at no place that is, and so have no row."""
        return sum(rows.place(each)[2] < 0.5 < each.probability for each in self.found)

    def average_of(self, values: Array) -> int | None:
        """Tell which of several fitted averages some whitened data are, if any."""
        if self.averages is None or values.shape != self.averages.shape[1:]:
            return None
        norms = np.linalg.norm(self.averages, axis=(1, 2)) * np.linalg.norm(values)
        cosines = np.tensordot(self.averages, values, 2) / np.maximum(norms, 1e-300)
        return int(cosines.argmax()) if cosines.max() > 1 - 1e-6 else None

    @property
    def moment(self) -> Array:
        """The second moment of the fitted data, per sample."""
        return self.few.moment

    @property
    def count_probabilities(self) -> Array:
        """The probability of no source, of one, and so on."""
        return self.few.count_probabilities

    @property
    def rhat(self) -> float:
        """The chains' R-hat."""
        return self.few.rhat

    @property
    def ess(self) -> float:
        """Their effective sample size."""
        return self.few.ess

    def _parts(self) -> list[Posterior | MixturePosterior]:
        return [self.few] if self.widespread is None else [self.few, self.widespread]

    @property
    def kernel(self) -> Array:
        """From whitened data to A m, shape (n_sources, n_orient, n_modes)."""
        kernel = self.few.kernel
        return kernel if self.widespread is None else kernel + self.widespread.kernel

    def rms(self) -> Array:
        """Give the root mean square of each source's estimate over the fitted data."""
        if self.widespread is None:
            return self.few.rms()
        return np.sqrt(np.maximum(source_products(self.kernel, self.moment), 0))

    def source_variance(self, green: Green) -> Array:
        """Give the expected prior variances, shape (n_sources,)."""
        return np.sum([part.source_variance(green) for part in self._parts()], axis=0)

    def covariance(self, green: Green) -> Array:
        """Give each source's covariance at a typical sample of the fitted data."""
        return np.sum([part.covariance(green) for part in self._parts()], axis=0)

    def of_sum(self, scale: float, extra_noise: Array) -> "JointPosterior":
        """Give the posterior of a weighted sum, as :meth:`Posterior.of_sum` does."""
        widespread = self.widespread and self.widespread.of_sum(scale, extra_noise)
        return replace(
            self, few=self.few.of_sum(scale, extra_noise), widespread=widespread
        )

    def std(self, green: Green, indices: Array) -> Callable[[Array], Array]:
        """Give the function from whitened data to some sources' standard deviation."""
        rules = [part.std(green, indices) for part in self._parts()]
        return lambda whitened: np.sqrt(
            np.sum([rule(whitened) ** 2 for rule in rules], axis=0)
        )

    def exceedance(
        self, green: Green, indices: Array, threshold: float
    ) -> Callable[[Array], Array]:
        """Give the function from whitened data to the probability of an effect.

        The widespread part counts where no source is.
        """
        of_few = self.few.exceedance(green, indices, threshold)
        if self.widespread is None:
            return of_few
        of_rest = self.widespread.exceedance(green, indices, threshold)
        is_free = np.ones(self.few.n_sources)
        is_free[self.few.support] -= self.few.inclusion
        return lambda whitened: (
            of_few(whitened) + is_free[indices, None, None] * of_rest(whitened)
        )


def _in_currents(source: FoundSource, to_currents: Array) -> FoundSource:
    """Take a source's currents from the prior's axes and weights to A m on the cortex."""
    own = source.vertices < len(to_currents)
    vertices = source.vertices[own]
    currents = np.einsum(
        "ijk,ik->ij",
        to_currents[vertices],
        source.currents[own, : to_currents.shape[2]],
    )
    deep = source.currents[~own]
    size = np.linalg.norm(currents, axis=1).sum() + np.linalg.norm(deep, axis=1).sum()
    return replace(
        source,
        vertices=vertices,
        cover=source.cover[own],
        currents=currents / size,
        pattern=source.pattern / size,
        filter=source.filter * size,
        power=source.power * size**2,
        wave=source.wave * size,
        wave_std=source.wave_std * size,
        direction=np.sum(deep, axis=0) / size if not own.all() else None,
    )


def _on_vertices(
    found: list[FoundSource],
    shape: tuple[int, ...],
    noise: Array,
    total: Array,
    solution: Solution,
) -> MixturePosterior:
    """Add up the sources at each vertex that one of them may cover."""
    assert solution.few is not None
    n_sources, n_orient, n_modes = shape
    support = np.unique(
        np.concatenate([np.zeros(0, int), *(s.vertices for s in found)])
    )
    inclusion, variances = np.zeros((2, len(support)))
    kernel = np.zeros((len(support), n_orient, n_modes))
    covariance = np.zeros((len(support), n_orient, n_orient))
    for source in found:
        own = np.searchsorted(support, source.vertices)
        cover = np.maximum(source.cover, 1e-9)
        inclusion[own] += source.probability * cover
        kernel[own] += source.probability * source.currents[..., None] * source.filter
        # The mean square of a current that is there only some of the time.
        squares = source.probability * np.sum(source.currents**2, axis=1) / cover
        variances[own] += squares * source.power / n_orient
        let_through = source.filter @ noise @ source.filter
        covariance[own] += (squares * let_through / n_orient)[:, None, None] * np.eye(
            n_orient
        )
    inclusion = np.minimum(inclusion, 1)
    return MixturePosterior(
        n_sources,
        support,
        inclusion,
        kernel,
        variances,
        covariance / inclusion[:, None, None],
        total,
        [],
        solution.few.count_probabilities,
        solution.few.rhat,
        solution.few.ess,
    )


def _deep_kernel(found: list[FoundSource], problem: Problem) -> Array | None:
    if problem.deep is None:
        return None
    kernel = np.zeros(problem.deep.gain.shape)
    for source in found:
        indices = source.vertices - len(problem.lead.gain)
        currents = source.probability * source.currents[indices >= 0]
        kernel[indices[indices >= 0]] += currents[..., None] * source.filter
    return kernel


def make_joint_posterior(
    solution: Solution, problem: Problem, depth_weights: Array, total: Array
) -> JointPosterior:
    """Build the posterior of a prior that has sampled its sources."""
    few = solution.few
    assert few is not None
    gain, frames, fitted = problem.lead.gain, solution.frames, problem.moment.matrix
    axes = np.eye(gain.shape[1]) if frames is None else frames.mT
    found = [
        _in_currents(each, depth_weights[:, None, None] * axes) for each in few.found
    ]
    noise = problem.noise.covariance(solution.fit.weights) + total - fitted
    on_vertices = _on_vertices(found, gain.shape, noise, total, solution)
    widespread = None
    share = 0.0
    if few.widespread is not None:
        rest = (
            few.widespread if frames is None else replace(few.widespread, frames=frames)
        )
        widespread = make_linear_posterior(rest, problem, depth_weights, fitted, total)
        widespread = replace(
            widespread, kernel=times(widespread.kernel, few.unexplained)
        )
        unweighted = gain / depth_weights[:, None, None]
        fields = np.tensordot(unweighted, widespread.kernel, ([0, 1], [0, 1]))
        explained = np.eye(len(total)) - few.unexplained
        powers = [np.sum(each @ total * each) for each in (fields, explained)]
        share = float(powers[0] / max(sum(powers), 1e-300))
    names = [""] * len(gain) + ([] if problem.deep is None else problem.deep.names)
    response, averages = problem.response, None
    if response is not None and response.n_averages > 1:
        averages = np.array([each.values for each in response.averages()])
    return JointPosterior(
        found,
        on_vertices,
        widespread,
        share,
        None if response is None else response.times,
        [names[each.vertex] for each in found],
        averages,
        _deep_kernel(few.found, problem),
    )
