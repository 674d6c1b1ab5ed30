"""Sensors as weighted integration points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._utils.mne_private import coil_definitions
from .._utils.types import FloatArray

_SMALL = 0.003  # metres from a sensor's centre to its farthest point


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

    def simplified(self) -> "Coils":
        """Return them as one point each, if all are magnetometers as small as an OPM.

        That is many times quicker. It errs by 2 % for a magnet 1 cm away, as moving the
        sensor by 0.1 mm would.
        """
        weights = self.weights.tocoo()
        totals = self.weights.sum(axis=1)[:, np.newaxis]
        if np.any(weights.data <= 0) or not totals.all():
            return self
        centres = self.weights @ self.points / totals
        offsets = self.points[weights.col] - centres[weights.row]
        if np.linalg.norm(offsets, axis=1).max() > _SMALL:
            return self
        normals = self.weights @ self.normals / totals
        return Coils(centres, normals, sparse.diags_array(totals[:, 0], format="csr"))

    def plus(self, other: "Coils") -> "Coils":
        """Return channels that read the sum of both sets."""
        return Coils(
            np.vstack([self.points, other.points]),
            np.vstack([self.normals, other.normals]),
            sparse.hstack([self.weights, other.weights], format="csr"),
        )


def move(pose: FloatArray, points: FloatArray) -> FloatArray:
    """Apply a 4 × 4 transform to points, or each of a stack to its own points."""
    shift = pose[..., :3, 3] if pose.ndim == 2 else pose[..., np.newaxis, :3, 3]
    return points @ pose[..., :3, :3].swapaxes(-1, -2) + shift


def point_coils(points: FloatArray, normals: FloatArray) -> Coils:
    """Return one point magnetometer for each row."""
    return Coils(points, normals, sparse.eye_array(len(points), format="csr"))


def vector_coils(points: FloatArray) -> Coils:
    """Return probes that read x, y and z at each point, in that order."""
    return point_coils(points.repeat(3, axis=0), np.tile(np.eye(3), (len(points), 1)))


def channel_coils(chs: Sequence[dict[str, Any]]) -> Coils:
    """Return MNE's accurate coil models, in SI units and the device frame."""
    # One coil of each type at the origin is enough, and much quicker.
    types = {ch["coil_type"]: ch for ch in chs}
    at_origin = {"loc": np.r_[np.zeros(3), np.eye(3).ravel()]}
    try:
        found = coil_definitions([ch | at_origin for ch in types.values()])
    except RuntimeError as error:
        raise ValueError(
            f"A MEG channel has a coil type that MNE does not know: {error}. Correct "
            'its "coil_type", or call the filter inside mne.use_coil_def(...).'
        ) from error
    by_type = dict(zip(types, found, strict=True))
    coils = [by_type[ch["coil_type"]] for ch in chs]
    weights, points, normals = (
        np.concatenate([coil[key] for coil in coils]) for key in ("w", "rmag", "cosmag")
    )
    counts = [len(coil["w"]) for coil in coils]
    locs = np.repeat(np.array([ch["loc"] for ch in chs], float), counts, axis=0)
    axes = locs[:, 3:].reshape(-1, 3, 3)
    return Coils(
        locs[:, :3] + np.einsum("pi,pik->pk", points, axes),
        np.einsum("pi,pik->pk", normals, axes),
        sparse.csr_array((weights, np.arange(len(weights)), np.cumsum([0, *counts]))),
    )
