"""Type names shared by the package."""

import os
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import mne
import numpy as np
from mne.io import BaseRaw
from numpy.typing import ArrayLike, NDArray

FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]
PathLike = str | os.PathLike[str]
Span = tuple[int, int]  # first sample, and one past the last
Read = Callable[[int, int], FloatArray]  # from such a stretch to its samples
Verbose = bool | str | int | None

Data: TypeAlias = BaseRaw | mne.BaseEpochs | mne.Evoked
DATA_TYPES = (BaseRaw, mne.BaseEpochs, mne.Evoked)
Inst = TypeVar("Inst", bound=Data)  # comes back as the kind that went in
HeadPositions: TypeAlias = ArrayLike | PathLike
Destination: TypeAlias = PathLike | BaseRaw | mne.Info | mne.Transform | ArrayLike
Picks: TypeAlias = str | ArrayLike | slice | None
Bem: TypeAlias = PathLike | dict[str, Any] | Sequence[PathLike | dict[str, Any]]
Noise: TypeAlias = mne.Covariance | PathLike
Baseline = tuple[float | None, float | None]
Prior: TypeAlias = mne.Dipole | mne.Forward | PathLike
# Projectors, an ICA, an ICA with some of its components, arrays, or a list of those.
FieldPatterns: TypeAlias = (
    "mne.Projection | mne.preprocessing.ICA | ArrayLike | Sequence[Any]"
)


CalibrationInput = PathLike | dict[str, Any] | bool | None


Channels = Sequence[dict[str, Any]]
