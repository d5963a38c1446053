"""Priors as objects with their own options, for any ``prior`` argument.

A name such as ``"msp"`` stands for that prior with its default options.
"""

from ._inverse.priors import (
    ARD,
    EBB,
    GS,
    IID,
    LORETA,
    MSP,
    SBL,
    Auto,
    Components,
    EarlySBL,
    Focal,
    Prior,
    Problem,
)

__all__ = [
    "ARD",
    "Auto",
    "Components",
    "EBB",
    "EarlySBL",
    "Focal",
    "GS",
    "IID",
    "LORETA",
    "MSP",
    "Prior",
    "Problem",
    "SBL",
]
