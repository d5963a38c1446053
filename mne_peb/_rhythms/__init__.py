"""Ongoing activity at the sources: spectra, connectivity, and what each state is."""

from .connectivity import Connections, region_connectivity
from .portraits import StatePortraits
from .power import source_spectra
from .spectra import Spectra
from .time_frequency import region_tfr

__all__ = [
    "Connections",
    "Spectra",
    "StatePortraits",
    "region_connectivity",
    "region_tfr",
    "source_spectra",
]
