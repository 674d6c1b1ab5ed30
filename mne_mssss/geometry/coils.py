"""Sensors as weighted integration points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._utils.mne_private import coil_definitions
from .._utils.types import FloatArray


@dataclass(frozen=True)
class Coils:
    """Channels that each read a weighted sum of field components.

    Attributes
    ----------
    points, normals : array, shape (n_points, 3)
        Where the field is taken, in metres, and along which direction.
    weights : sparse array, shape (n_channels, n_points)
    """

    points: FloatArray
    normals: FloatArray
    weights: sparse.csr_array

    def moved(self, pose: FloatArray) -> "Coils":
        """Return the coils after a 4 × 4 rigid transform."""
        normals = self.normals @ pose[:3, :3].T
        return replace(self, points=move(pose, self.points), normals=normals)

    def mixed(self, matrix: Any) -> "Coils":
        """Return channels that are linear combinations of these."""
        return replace(self, weights=sparse.csr_array(matrix) @ self.weights)

    def plus(self, other: "Coils") -> "Coils":
        """Return channels that read the sum of both sets."""
        return Coils(
            np.vstack([self.points, other.points]),
            np.vstack([self.normals, other.normals]),
            sparse.hstack([self.weights, other.weights], format="csr"),
        )


def move(pose: FloatArray, points: FloatArray) -> FloatArray:
    """Apply a 4 × 4 transform to points."""
    return points @ pose[:3, :3].T + pose[:3, 3]


def point_coils(points: FloatArray, normals: FloatArray) -> Coils:
    """Return one point magnetometer for each row."""
    return Coils(points, normals, sparse.eye_array(len(points), format="csr"))


def vector_coils(points: FloatArray) -> Coils:
    """Return probes that read x, y and z at each point, in that order."""
    return point_coils(
        np.repeat(points, 3, axis=0), np.tile(np.eye(3), (len(points), 1))
    )


def channel_coils(chs: Sequence[dict[str, Any]]) -> Coils:
    """Return MNE's accurate coil models, in SI units and the device frame."""
    try:
        coils = coil_definitions(chs)
    except RuntimeError as error:
        raise ValueError(
            f"A MEG channel has a coil type that MNE does not know: {error}. Correct "
            'its "coil_type", or call the filter inside mne.use_coil_def(...).'
        ) from error
    weights = np.concatenate([coil["w"] for coil in coils])
    limits = np.cumsum([0] + [len(coil["w"]) for coil in coils])
    return Coils(
        np.concatenate([coil["rmag"] for coil in coils]),
        np.concatenate([coil["cosmag"] for coil in coils]),
        sparse.csr_array((weights, np.arange(len(weights)), limits)),
    )
