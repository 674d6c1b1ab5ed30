"""The field patterns that the user wants passed at unit gain."""

import os

import mne
import numpy as np
from numpy.typing import ArrayLike

from ..._utils.arguments import arg
from ..._utils.linalg import orthonormal
from ..._utils.types import FloatArray, PathLike
from ...io.reading import blaming, read_dipoles
from ...problem.brain import dipole_sources
from ...problem.setup import Setup


def _from_array(patterns: ArrayLike, setup: Setup) -> FloatArray:
    sensors, given = setup.sensors, np.asarray(patterns)
    if given.dtype.kind in "fiu" and given.ndim in (1, 2):
        for names in (sensors.names, setup.coreg.info["ch_names"]):
            if len(given) == len(names):
                rows = [names.index(name) for name in sensors.good_names]
                good = given.reshape(len(names), -1)[rows]
                return good * sensors.scale[sensors.good, np.newaxis]
    raise ValueError(
        f"{arg('protect')} takes a Dipole, its file, or an array of shape "
        f"({len(sensors.names)}, n_patterns) with a row for each MEG channel."
    )


def protected_patterns(
    protect: mne.Dipole | PathLike | ArrayLike | None, setup: Setup
) -> FloatArray:
    """Return orthonormal scaled patterns at the good channels."""
    good = setup.sensors.good
    if protect is None:
        return np.zeros((good.sum(), 0))
    if isinstance(protect, os.PathLike) or (
        isinstance(protect, str) and "." in protect
    ):
        with blaming(protect):
            return protected_patterns(read_dipoles(protect), setup)
    if isinstance(protect, mne.Dipole):
        patterns = dipole_sources(protect, setup.origins)(setup.coreg.coils)[good]
    else:
        patterns = _from_array(protect, setup)
    if not (np.isfinite(patterns).all() and patterns.any(axis=0).all()):
        raise ValueError(
            f"A pattern of {arg('protect')} is zero or not finite on the good channels."
            " Compute it again."
        )
    # The dipoles of one fit over time differ by less than any head model is exact.
    span = orthonormal(patterns, 1e-3)
    if span.shape[1] > good.sum() // 4:
        raise ValueError(
            f"{arg('protect')} has {span.shape[1]} independent patterns, and would let "
            f"interference through with them. Name at most {good.sum() // 4}."
        )
    return span
