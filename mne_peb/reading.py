"""Read a saved estimator."""

from ._typing import PathLike
from .anatomy import AnatomyBenchmark
from .averaging import ParameterSearch
from .beamformer import HMMBeamformer
from .coreg import CoregSearch
from .group import GroupPrior
from .inverse import PEBInverse
from .io import read_object
from .kalman import KalmanEM
from .states import HMMSegmenter, StateSequence

Saved = (
    PEBInverse
    | HMMSegmenter
    | HMMBeamformer
    | KalmanEM
    | CoregSearch
    | ParameterSearch
    | AnatomyBenchmark
    | GroupPrior
    | StateSequence
)


def read_estimator(fname: PathLike) -> Saved:
    """Read an object that its ``save`` method wrote.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    estimator : PEBInverse | StateSequence | ...
        An instance of the saved class, with its settings and its results.

    See Also
    --------
    mne_peb.PEBInverse.save : Write such a file.

    Examples
    --------
    >>> inverse.save("visual-inverse.h5")
    >>> mne_peb.read_estimator("visual-inverse.h5").free_energy_ == inverse.free_energy_
    True
    """
    return read_object(fname)
