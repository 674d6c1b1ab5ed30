"""Type names shared by the package."""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]
PathLike = str | os.PathLike[str]
Span = tuple[int, int]  # first sample, and one past the last
Verbose = bool | str | int | None
