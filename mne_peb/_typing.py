"""Type aliases."""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
PathLike = str | os.PathLike[str]
Seed = int | np.random.Generator | np.random.RandomState | None
Verbose = bool | str | int | None
