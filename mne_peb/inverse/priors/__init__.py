"""The table of priors. No code outside this folder tests a prior's name."""

import importlib
from collections.abc import Iterable

from ..._checks import check_option
from .base import Prior, Problem, Solution

# Each is a file of this folder that defines ``PRIOR``.
_TABLE = (
    "iid",
    "loreta",
    "ebb",
    "gs",
    "ard",
    "msp",
    "sbl",
    "focal",
    "auto",
)


def load(module: str) -> Prior:
    """Give the prior that a file of this folder defines."""
    return importlib.import_module(f"{__name__}.{module}").PRIOR


PRIORS = {prior.name: prior for prior in map(load, _TABLE)}


def in_preferred_order(names: Iterable[str]) -> list[str]:
    """Sort priors. Where one of several must decide for all, it is the first."""
    return sorted(names, key=["auto", "focal", "ebb", *PRIORS].index)


def named(name: str) -> Prior:
    """Look a prior up, or raise an error that lists them all."""
    check_option("prior", name, PRIORS)
    return PRIORS[name]


def describe() -> str:
    """List the priors for a help text."""
    return ", ".join(f"{name} ({prior.summary})" for name, prior in PRIORS.items())


__all__ = [
    "PRIORS",
    "Prior",
    "Problem",
    "Solution",
    "describe",
    "in_preferred_order",
    "load",
    "named",
]
