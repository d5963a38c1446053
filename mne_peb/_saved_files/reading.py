"""Read a saved estimator."""

from typing import TYPE_CHECKING, TypeAlias

from .._common.typing import PathLike
from .files import read_object

if TYPE_CHECKING:
    import mne_peb

    Saved: TypeAlias = (
        mne_peb.Localization
        | mne_peb.PEBInverse
        | mne_peb.HMMSegmenter
        | mne_peb.HMMBeamformer
        | mne_peb.KalmanEM
        | mne_peb.CoregSearch
        | mne_peb.ParameterSearch
        | mne_peb.AnatomyBenchmark
        | mne_peb.GroupPrior
        | mne_peb.StateSequence
    )


def read_estimator(fname: PathLike) -> "Saved":
    """Read an object that its ``save`` method wrote.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    estimator : Localization | PEBInverse | StateSequence | ...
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
