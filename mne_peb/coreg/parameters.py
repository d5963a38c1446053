"""The general case: any parameter that changes the forward or the prior."""

import copy
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import mne
import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._checks import check_int, check_number, check_type, make_rng
from .._logging import logger, progress, verbose, warn_not_converged
from .._typing import Array, PathLike, Seed, Verbose
from ..cortex.sources import same_vertices
from ..evidence.metropolis import metropolis
from ..evidence.sparse import times
from ..inverse import PEBInverse
from ..inverse.posterior import total_std
from ..inverse.signature import Signature
from .averaging import Averaging, ModelAverage, occams_window


@dataclass(frozen=True)
class _Target:
    """The log posterior of the parameters. A class, so that workers can receive it."""

    make_inverse: Callable[..., PEBInverse]
    log_prior: Callable[..., float] | None
    bounds: dict[str, Any]
    data: tuple[Any, Any, Any]
    signature: Signature | None = None
    vertices: list[Array] | None = None

    def fit(self, point: Array) -> PEBInverse:
        inverse = self.make_inverse(
            **dict(zip(self.bounds, point.tolist(), strict=True))
        )
        check_type("What make_inverse returns", inverse, PEBInverse, "a PEBInverse")
        inst, states, info = self.data
        with mne.use_log_level("error"):
            inverse = copy.copy(inverse).fit(inst, states, info=info)
        if self.signature and (what := self.signature.difference(inverse._signature)):
            raise ValueError(
                f"The parameters change the {what}, so their free energies do not compare. "
                "Vary only the forward or the prior, with n_spatial_modes=None."
            )
        if self.vertices and not same_vertices(
            inverse._sources.vertices, self.vertices
        ):
            raise ValueError(
                "The parameters change which sources exist. Hold them fixed."
            )
        return inverse

    def __call__(self, point: Array) -> float:
        low, high = np.array(list(self.bounds.values()), float).T
        if np.any((point < low) | (point > high)):
            return -np.inf
        values = dict(zip(self.bounds, point.tolist(), strict=True))
        prior = 0.0 if self.log_prior is None else self.log_prior(**values)
        with warnings.catch_warnings():  # the first fit has given them
            warnings.simplefilter("ignore", RuntimeWarning)
            return prior + self.fit(point).free_energy_


class ParameterSearch(Averaging):
    """Sample any parameters of an inversion, and average its estimates over them.

    This is the general method of López et al. (2012). The posterior knows of sensor
    noise only: if no setting makes the model right, it is too sharp.

    Parameters
    ----------
    make_inverse : callable
        Takes the parameters by name, and returns an unfitted
        :class:`mne_peb.PEBInverse`. Its forward or prior may depend on them, but its
        sources' vertices may not. A saved file does not hold this function.
    bounds : dict
        (low, high) for each parameter, by name.
    log_prior : callable | None
        The log prior within the bounds, from the parameters by name. None is uniform.
        A saved file does not hold it either.
    n_chains, max_steps : int
        The chains, and the most steps of each. They stop once every R-hat is below
        1.05, and their first half is burn-in.
    n_average : int
        How many draws :meth:`apply` averages over.
    occam : float
        Occam's window: leave out draws this many times less probable than the best.
    rng : int | numpy.random.Generator | None
        The seed.
    n_jobs : int | None
        How many chains to run at once.
    verbose : bool | str | int | None
        MNE's log level.

    Attributes
    ----------
    chains_ : dict of array, shape (n_chains, n_draws)
        The draws by parameter, as ``arviz.from_dict`` takes them.
    mean_, rhat_, ess_ : dict of float
        Each parameter's posterior mean, R-hat and effective sample size.
    ch_names_ : list of str
        The channels used.
    converged_ : bool
        Whether the chains came to agree.
    """

    def __init__(
        self,
        make_inverse: Any,
        bounds: Mapping[str, tuple[float, float]],
        *,
        log_prior: Any = None,
        n_chains: int = 4,
        max_steps: int = 2000,
        n_average: int = 10,
        occam: float = 20.0,
        rng: Seed = None,
        n_jobs: int | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.make_inverse = make_inverse
        self.bounds = bounds
        self.log_prior = log_prior
        self.n_chains = n_chains
        self.max_steps = max_steps
        self.n_average = n_average
        self.occam = occam
        self.rng = rng
        self.n_jobs = n_jobs
        self.verbose = verbose

    @verbose
    def fit(
        self, inst: Any, states: Any = None, *, info: Any = None
    ) -> "ParameterSearch":
        """Sample the parameters.

        Parameters
        ----------
        inst, states, info
            As for :meth:`mne_peb.PEBInverse.fit`.

        Returns
        -------
        self : ParameterSearch
            The fitted estimator.
        """
        check_type("make_inverse", self.make_inverse, Callable, "a function")
        check_type("bounds", self.bounds, Mapping, "a dict of (low, high)")
        limits = np.array(list(self.bounds.values()), float)
        if limits.shape[1:] != (2,) or not np.all(
            np.isfinite(limits).all() & (np.diff(limits) > 0)
        ):
            raise ValueError(
                f"bounds must give low < high for each name, got {self.bounds}."
            )
        for name, least in dict(n_chains=2, max_steps=10, n_average=1).items():
            check_int(name, getattr(self, name), least)
        check_number("occam", self.occam, 1)
        rng, (low, high) = make_rng(self.rng), limits.T
        parts = (
            self.make_inverse,
            self.log_prior,
            dict(self.bounds),
            (inst, states, info),
        )
        first = _Target(*parts).fit((low + high) / 2)
        target = _Target(*parts, first._signature, first._sources.vertices)
        chains = metropolis(
            target,
            rng.uniform(low, high, (self.n_chains, len(low))),
            (high - low) / 20,
            rng,
            max_steps=self.max_steps,
            n_jobs=self.n_jobs,
            progress=partial(
                progress, description="Metropolis, in batches of 50 steps"
            ),
        )
        draws = chains.draws.reshape(-1, len(low))
        chosen = occams_window(
            chains.log_density.ravel(), self.occam, self.n_average, rng
        )
        self._average = _gather(first, map(target.fit, draws[chosen]))
        self.chains_ = dict(
            zip(self.bounds, np.moveaxis(chains.draws, 2, 0), strict=True)
        )
        self.mean_, self.rhat_, self.ess_ = (
            dict(zip(self.bounds, values.tolist(), strict=True))
            for values in (draws.mean(axis=0), chains.rhat, chains.ess)
        )
        self.ch_names_, self.converged_ = first.ch_names_, chains.converged
        logger.info(f"Fitted: {self._summary()}.")
        if not self.converged_:
            warn_not_converged("The sampler", self.max_steps, "max_steps")
        return self

    def save(self, fname: PathLike, overwrite: bool = False) -> None:
        """Save the results, and the settings that are not functions.

        Parameters
        ----------
        fname : path-like
            The HDF5 file.
        overwrite : bool
            Whether to replace an existing file.
        """
        check_is_fitted(self)
        plain = copy.copy(self).set_params(make_inverse=None, log_prior=None)
        Averaging.save(plain, fname, overwrite)

    def _summary(self) -> str:
        return ", ".join(
            f"{n} {x.mean():.3g} ± {x.std():.2g}" for n, x in self.chains_.items()
        )


def _gather(first: PEBInverse, fits: Any) -> ModelAverage:
    """Put the estimators of several fits into the whitened space of the first."""
    kernels, variances = [], []
    for fit in fits:
        change = fit._space.whitener @ first._space.colorer
        kernels.append(
            [times(each.kernel, change).astype("f4") for each in fit._posteriors]
        )
        variances.append([total_std(each) ** 2 for each in fit._covariances()])
    return ModelAverage(
        first._sources,
        first._space,
        np.array(kernels),
        np.array(variances),
        first._has_states,
    )
