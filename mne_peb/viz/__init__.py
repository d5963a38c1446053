"""Figures from results, drawn with matplotlib alone: no OpenGL is needed."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
