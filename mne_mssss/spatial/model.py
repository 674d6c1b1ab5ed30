"""A basis and a solver, ready for any head position."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._utils.arguments import arg
from .._utils.linalg import (
    column_norms,
    condition_number,
    gram_inverse_root,
    orthonormal,
    pinv,
    pseudo_inverse,
    to_correlation,
    unit_columns,
)
from .._utils.log import log, warn
from .._utils.types import BoolArray, FloatArray, IntArray
from ..forward.patterns import Patterns, select_informative
from ..forward.sensors import Sensors
from .inverses import Solve, least_squares

MAX_CONDITION = 1000.0


class SpatialFilter(NamedTuple):
    """The filter ``recon @ (unmix @ data + offset)`` of one band at one pose."""

    recon: FloatArray
    unmix: FloatArray
    offset: FloatArray | None = None

    def moments(self, data: FloatArray) -> FloatArray:
        """Return the moments of data of shape (..., n_good, n_times)."""
        moments = self.unmix @ data
        if self.offset is not None:
            moments += self.offset[:, np.newaxis]
        return moments

    def __call__(self, data: FloatArray, out: FloatArray | None = None) -> FloatArray:
        """Filter data of shape (..., n_good, n_times)."""
        return np.matmul(self.recon, self.moments(data), out=out)


def channel_noise_gains(
    spatial_filter: SpatialFilter, scale: FloatArray, good: BoolArray
) -> FloatArray:
    """Return each output channel's power, for white input of unit power (eq. 2.36)."""
    matrix = spatial_filter.recon @ spatial_filter.unmix
    return np.sum((scale[:, np.newaxis] * matrix / scale[good]) ** 2, axis=1)


@dataclass(frozen=True)
class Decomposition:
    """The model at one head position, in SI units.

    Attributes
    ----------
    recon : array, shape (n_channels, n_internal)
        The internal patterns at the ideal sensors, with the head at its destination.
    patterns : array, shape (n_channels, n_internal + n_external)
        All patterns as the real sensors see them.
    unmix : array, shape (n_internal + n_external, n_good)
        From recorded channels to moments.
    offset : array, shape (n_internal + n_external,) | None
        Added to the moments.
    """

    recon: FloatArray
    patterns: FloatArray
    unmix: FloatArray
    offset: FloatArray | None

    @property
    def spatial_filter(self) -> SpatialFilter:
        """The part that gives the filtered signal."""
        k = self.recon.shape[1]
        offset = None if self.offset is None else self.offset[:k]
        # One memory layout makes the rounding the same after saving and reading.
        recon, unmix = (np.ascontiguousarray(x) for x in (self.recon, self.unmix[:k]))
        return SpatialFilter(recon, unmix, offset)


@dataclass(frozen=True)
class SubspaceSplit:
    """Coordinates of the internal signal and of the residual.

    Attributes
    ----------
    coordinates : array, shape (n_internal + n_residual, n_good)
        Neither part holds the external signal, which would spoil a Gram matrix.
    internal, residual : array, shape (n_good, n_internal or n_residual)
        From each part's coordinates back to the sensors.
    """

    coordinates: FloatArray
    internal: FloatArray
    residual: FloatArray

    def restricted(
        self, scale: FloatArray, rows: IntArray, projected: FloatArray
    ) -> "SubspaceSplit":
        """Return the split of only some channels, blind to patterns at those."""
        k, own = self.internal.shape[1], scale[rows, np.newaxis]
        coordinates = unit_columns((self.coordinates / scale).T)
        external = np.linalg.qr(coordinates, "complete")[0][:, coordinates.shape[1] :]
        external = orthonormal(np.c_[external[rows], own * projected], 1e-6)
        split = _split(pinv(coordinates.T)[rows, :k], external, scale[rows])
        return replace(split, coordinates=split.coordinates * scale[rows])


def _split(
    internal: FloatArray, external: FloatArray, scale: FloatArray
) -> SubspaceSplit:
    """Return the split of scaled patterns, with coordinates for scaled readings."""
    (n, k), basis = internal.shape, np.c_[internal, external]
    if basis.shape[1] >= n:
        raise ValueError(f"The basis leaves nothing of {n} channels for tSSS.")
    complement = np.linalg.qr(basis / column_norms(basis), "complete")[0]
    complement, scale = complement[:, basis.shape[1] :], scale[:, np.newaxis]
    coordinates = np.vstack([pseudo_inverse(basis)[:k], complement.T])
    return SubspaceSplit(coordinates, internal / scale, complement / scale)


@dataclass(frozen=True)
class SpatialModel:
    """Internal patterns that move with the head, and external ones that do not.

    Attributes
    ----------
    external : array, shape (n_channels, n_external)
        Scaled. Moving the head would only mix these among themselves.
    recon : array, shape (n_channels, n_internal)
        The scaled internal patterns at the destination.
    reselect : float | None
        If set, harmonics are chosen anew at each position, as MNE does.
    mean : array, shape (n_internal + n_external,) | None
        Mean moments, which the solver does not shrink (eq. 4.15).
    """

    sensors: Sensors
    internal: Patterns
    external: FloatArray
    recon: FloatArray
    solve: Solve = least_squares
    reselect: float | None = None
    bad_condition: str = "ignore"
    mean: FloatArray | None = None

    def patterns(
        self, pose: FloatArray, kept: IntArray | None = None
    ) -> tuple[FloatArray, IntArray]:
        """Return the scaled internal patterns in use, and which they are."""
        internal = self.internal(self.sensors.actual.moved(pose))
        good = self.sensors.good
        if kept is None and self.reselect is not None:
            bases = internal[good], self.external[good]
            kept = select_informative(*bases, self.reselect)
        kept = np.arange(internal.shape[1]) if kept is None else kept
        return internal[:, kept], kept

    def keeping(self, kept: IntArray) -> "SpatialModel":
        """Return the model that has just these internal patterns, at any position."""
        basis = self.internal.combined(np.eye(self.recon.shape[1])[:, kept])
        return replace(self, internal=basis, recon=self.recon[:, kept], reselect=None)

    def redirected(self, old: FloatArray, new: FloatArray) -> "SpatialModel":
        """Return the model that reconstructs at the pose ``new``, not at ``old``."""
        before, after = (
            self.internal(self.sensors.nominal.moved(x)) for x in (old, new)
        )
        mixing = pseudo_inverse(before) @ self.recon  # a solver may have mixed them
        return replace(self, recon=self.recon + (after - before) @ mixing)

    def condition_number(self, internal: FloatArray) -> float:
        """Return the condition number of the whole basis."""
        return condition_number(np.c_[internal, self.external][self.sensors.good])

    def check_condition(self, internal: FloatArray) -> list[str]:
        """Refuse a badly conditioned basis or return a warning, as was asked."""
        if self.bad_condition == "ignore":
            return []
        if (condition := self.condition_number(internal)) < MAX_CONDITION:
            return []
        message = (
            f"Matrix is badly conditioned: {condition:.0f} >= {MAX_CONDITION:.0f}, "
            f"so the filter would amplify noise. Lower {arg('int_order')}, raise "
            f"{arg('threshold')}, check the origin, or pass "
            f"{arg('bad_condition', 'warning')} to go on."
        )
        if self.bad_condition == "error":
            raise RuntimeError(message)
        if self.bad_condition == "info":
            log(message)
        return [message] if self.bad_condition == "warning" else []

    def at(self, pose: FloatArray, kept: IntArray | None = None) -> Decomposition:
        """Solve the model with the head at ``pose``."""
        sensors = self.sensors
        internal, kept = self.patterns(pose, kept)
        patterns = np.c_[internal, self.external]
        unmix = self.solve(internal[sensors.good], self.external[sensors.good])
        offset = None
        if self.mean is not None:
            offset = self.mean - unmix @ (patterns[sensors.good] @ self.mean)
        scale = sensors.scale[:, np.newaxis]
        recon, unmix = self.recon[:, kept] / scale, sensors.for_recorded(unmix)
        return Decomposition(recon, patterns / scale, unmix, offset)

    def unmix_at(self, pose: FloatArray) -> FloatArray:
        """Return the matrix from recorded channels to the moments of all of ``recon``.

        Harmonics that are not in use get zeros. This is the inner loop of movement
        compensation, so least squares goes by the Gram matrix where that is safe.
        """
        good, count = self.sensors.good, self.recon.shape[1]
        internal = self.internal(self.sensors.actual.moved(pose))
        basis = np.hstack([self.external, internal])[good]
        first = self.external.shape[1]
        gram, root = basis.T @ basis, None
        kept: IntArray = np.arange(count)
        if self.reselect is not None:
            kept = select_informative(
                basis[:, first:], basis[:, :first], self.reselect, gram
            )
        used = np.concatenate([np.arange(first), first + kept])
        if self.solve is least_squares:
            gram = gram[used][:, used]
            # No eigenvalue is larger than the largest sum of a row.
            largest = np.abs(to_correlation(gram)[0]).sum(axis=1).max()
            root = gram_inverse_root(gram, MAX_CONDITION**2 / largest)
        if root is None:
            warn(*self.check_condition(internal[:, kept]))
            rows = self.solve(basis[:, first + kept], basis[:, :first])[: len(kept)]
        else:
            rows = root[:, first:].T @ root @ basis.T[used]
        unmix = np.zeros((count, rows.shape[1]))
        unmix[kept] = self.sensors.for_recorded(rows)
        return unmix

    def subspace_split(self, pose: FloatArray) -> SubspaceSplit:
        """Return the least-squares split into internal signal and residual."""
        sensors = self.sensors
        bases = self.patterns(pose)[0][sensors.good], self.external[sensors.good]
        split = _split(*bases, sensors.good_scale)
        return replace(split, coordinates=sensors.for_recorded(split.coordinates))
