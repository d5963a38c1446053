"""The posterior of focal sources and a widespread part together."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import source_products, times
from .._base.typing import Array
from .._forward.green import Green
from .._multidipole import Alternative, FoundSource
from .mixture import MixturePosterior
from .posterior import Posterior
from .priors import Problem, Solution
from .priors.focal import own_currents, widespread_prior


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
        Those of the sources' time courses. None if the data had no course in time.
    structures : list of str
        For each source: the deep structure that it lies in, or the empty text.
    averages : array, shape (n_averages, n_modes, n_times) | None
        The whitened averages that were fitted.
    deep_kernel : array, shape (n_deep, 3, n_modes) | None
        From whitened data to the currents of the deep forward's sources, if there is one.
    alternatives : list of Alternative | None
        The sets of sources. None in a fit of release 0.3, as is the next.
    widespread_weights : tuple of array | None
        What the widespread kernel turns into its currents in the fitted averages: fields
        of shape (n_modes, n), and their time courses of shape (n_averages, n, n_times).
    widespread_precision : array, shape (n_modes, n_modes) | None
        That kernel is the prior covariance, times the lead field's transpose, times this.
    is_ongoing : bool
        Whether trials or continuous data were fitted, so that the sources are of power.
    """

    found: list[FoundSource]
    few: MixturePosterior
    widespread: Posterior | None
    widespread_share: float
    times: Array | None
    structures: list[str]
    averages: Array | None = None
    deep_kernel: Array | None = None
    alternatives: list[Alternative] | None = None
    widespread_weights: tuple[Array, Array] | None = None
    widespread_precision: Array | None = None
    is_ongoing: bool = False

    @property
    def n_unplaced(self) -> int:
        """How many sources are probable, but have no probable location and no row."""
        return sum(
            each.local_probability < 0.5 < each.probability for each in self.found
        )

    @property
    def eye_probability(self) -> float:
        """The probability that the eyes are among the sources."""
        return sum(
            each.probability for each in self.alternatives or [] if each.has_eyes
        )

    def average_of(self, values: Array) -> int | None:
        """Tell which of the fitted averages some whitened data are, if any."""
        if self.averages is None or values.shape != self.averages.shape[1:]:
            return None
        norms = np.linalg.norm(self.averages, axis=(1, 2)) * np.linalg.norm(values)
        cosines = np.tensordot(self.averages, values, 2) / np.maximum(norms, 1e-300)
        return int(cosines.argmax()) if cosines.max() > 1 - 1e-6 else None

    def mix_of(self, values: Array) -> Array | None:
        """Give the weights by which some whitened data are a sum of the fitted averages."""
        if self.averages is None or values.shape != self.averages.shape[1:]:
            return None
        design = self.averages.reshape(len(self.averages), -1).T
        weights = np.linalg.lstsq(design, values.ravel())[0]
        misfit = np.sum((design @ weights - values.ravel()) ** 2)
        return weights if misfit < 1e-6 * np.sum(values**2) else None

    def standing_for(self, values: Array) -> list[int | None]:
        """Give for each source the fitted average that speaks for it in some data.

        In a mix, such as a tag's average, that is the one where it is likeliest.
        """
        average = self.average_of(values)
        may_be_mixed = average is None and self.alternatives is not None
        if (weights := self.mix_of(values) if may_be_mixed else None) is None:
            return [average] * len(self.found)
        is_member = np.abs(weights) > 1e-4 * np.abs(weights).max()
        return [int(np.argmax((1 + each.activity) * is_member)) for each in self.found]

    def time_courses(self, average: int, values: Array) -> Array:
        """Give the sources' posterior moments in a fitted average, at that one's scale."""
        assert self.averages is not None
        scale = np.linalg.norm(values) / np.linalg.norm(self.averages[average])
        shape = len(self.found), len(self.averages), values.shape[1]
        return (
            scale * np.reshape([s.time_course for s in self.found], shape)[:, average]
        )

    def currents(self, average: int, values: Array) -> Array:
        """Give the posterior mean in a fitted average, (n_sources, n_orient, n_times)."""
        assert self.averages is not None
        shape = self.few.n_sources, self.few.mean_kernel.shape[1], values.shape[1]
        currents = np.zeros(shape)
        if self.widespread is not None and self.widespread_weights is not None:
            fields, courses = self.widespread_weights
            patterns = times(self.widespread.kernel, fields)
            scale = np.linalg.norm(values) / np.linalg.norm(self.averages[average])
            currents += times(patterns, scale * courses[average])
        for source, course in zip(
            self.found, self.time_courses(average, values), strict=True
        ):
            currents[source.vertices] += (
                source.probability * source.currents[..., None] * course
            )
        return currents

    @property
    def moment(self) -> Array:
        """The second moment of the fitted data, per sample."""
        return self.few.moment

    @property
    def count_probabilities(self) -> Array:
        """The probability of no source, of one, and so on."""
        return self.few.count_probabilities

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


def _in_currents(
    source: FoundSource, problem: Problem, to_currents: Array
) -> FoundSource:
    """Take a source's currents from the prior's axes and weights to A m on the cortex."""
    is_own = source.vertices < len(to_currents)
    vertices, currents = own_currents(source, problem)
    currents = np.einsum("ijk,ik->ij", to_currents[vertices], currents)
    deep = source.currents[~is_own]
    size = np.linalg.norm(currents, axis=1).sum() + np.linalg.norm(deep, axis=1).sum()
    return replace(
        source,
        vertices=vertices,
        cover=source.cover[is_own],
        currents=currents / size,
        filter=source.filter * size,
        topography=None if source.topography is None else source.topography / size,
        power=source.power * size**2,
        time_course=source.time_course * size,
        time_course_std=source.time_course_std * size,
        direction=np.sum(deep, axis=0) / size if not is_own.all() else None,
    )


def focal_kernel(
    found: list[FoundSource], support: Array, n_orient: int, n_modes: int
) -> Array:
    """Give the sources' kernel at the vertices that they may cover."""
    kernel = np.zeros((len(support), n_orient, n_modes))
    for source in found:
        own = np.searchsorted(support, source.vertices)
        kernel[own] += source.probability * source.currents[..., None] * source.filter
    return kernel


def widespread_kernel(
    gain: Array, variances: Array, frames: Array | None, precision: Array
) -> Array:
    """Give the widespread part's kernel, from a lead field without any weighting."""
    spread = gain * variances[:, None, None]
    return times(spread if frames is None else frames.mT @ frames @ spread, precision)


def _on_vertices(
    found: list[FoundSource],
    shape: tuple[int, ...],
    noise: Array,
    total: Array,
    counts: Array,
) -> MixturePosterior:
    """Add up the sources at each vertex that one of them may cover."""
    n_sources, n_orient, n_modes = shape
    support = np.unique(
        np.concatenate([np.zeros(0, int), *(s.vertices for s in found)])
    )
    inclusion, variances = np.zeros((2, len(support)))
    covariance = np.zeros((len(support), n_orient, n_orient))
    for source in found:
        own = np.searchsorted(support, source.vertices)
        cover = np.maximum(source.cover, 1e-9)
        inclusion[own] += source.probability * cover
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
        focal_kernel(found, support, n_orient, n_modes),
        variances,
        covariance / inclusion[:, None, None],
        total,
        [],
        counts,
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


def _widespread(
    solution: Solution, problem: Problem, depth_weights: Array, total: Array
) -> tuple[Posterior, tuple[Array, Array]]:
    """Give the widespread part's filter, and its currents in the fitted data."""
    assert solution.dipoles is not None
    part, frames = solution.dipoles.widespread, solution.frames
    variances = (
        widespread_prior(solution.dipoles, problem).diagonal() * depth_weights**2
    )
    gain = problem.lead.gain / depth_weights[:, None, None]
    posterior = Posterior(
        widespread_kernel(gain, variances, frames, part.precision),
        variances,
        np.zeros(len(gain)),
        np.linalg.pinv(part.precision, hermitian=True),
        total,
        frames,
    )
    left, sizes, _ = np.linalg.svd(np.hstack(list(part.weights)), full_matrices=False)
    basis = left[:, : max(1, np.sum(sizes > 1e-6 * sizes[0]))]
    return posterior, (posterior.resolved @ basis, basis.T @ part.weights)


def make_joint_posterior(
    solution: Solution,
    problem: Problem,
    depth_weights: Array,
    total: Array,
    is_ongoing: bool = False,
) -> JointPosterior:
    """Build the posterior of a prior that has searched for its sources."""
    fit = solution.dipoles
    assert fit is not None
    gain, frames, fitted = problem.lead.gain, solution.frames, problem.moment.matrix
    axes = np.eye(gain.shape[1]) if frames is None else frames.mT
    to_currents = depth_weights[:, None, None] * axes
    along = replace(problem, axes=frames)
    found = [_in_currents(each, along, to_currents) for each in fit.found]
    noise = problem.noise.covariance(solution.fit.weights) + total - fitted
    counts = np.bincount(
        [len(each.sources) for each in fit.alternatives],
        [each.probability for each in fit.alternatives],
        fit.max_sources + 1,
    )
    response = problem.response
    widespread = factors = None
    if solution.maps_widespread:
        widespread, factors = _widespread(solution, problem, depth_weights, total)
    names = [""] * len(gain) + ([] if problem.deep is None else problem.deep.names)
    return JointPosterior(
        found,
        _on_vertices(found, gain.shape, noise, total, counts),
        widespread,
        fit.widespread.share if solution.maps_widespread else 0.0,
        None if response is None else response.times,
        [names[each.vertex] for each in found],
        None if response is None else response.values,
        _deep_kernel(fit.found, problem),
        fit.alternatives,
        None if response is None else factors,
        None if widespread is None else fit.widespread.precision,
        is_ongoing,
    )
