"""The posterior of a whole response: sources with a place, an extent and a wave.

The whitened data are ``Y = Σ sₖ aₖᵀ + background``. A source's pattern ``s`` is the field
of a point or a patch, plus the lead field's error. Its wave ``a`` is a Gaussian process
within a window. The background is noise and widespread activity, with a variance for each
pair of a spatial and a temporal axis. ``doc/methods.rst`` has the equations.
"""
