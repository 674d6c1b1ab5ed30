"""A set of field patterns that can be read by sensors in any position."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._utils.linalg import svd
from .._utils.types import FloatArray, IntArray
from ..geometry.coils import Coils


@dataclass(frozen=True)
class Patterns:
    """Patterns ``fields(coils) @ mixing + fixed``, shape (n_channels, n_patterns).

    ``fields`` moves with the head. ``fixed`` is the part of a measured or given
    pattern that no field model explains, and stays with the sensors.
    """

    fields: Callable[[Coils], FloatArray]
    mixing: FloatArray | None = None
    fixed: FloatArray | None = None

    def __call__(self, coils: Coils) -> FloatArray:
        """Return the patterns as the coils read them."""
        patterns = self.fields(coils)
        if self.mixing is not None:
            patterns = patterns @ self.mixing
        return patterns if self.fixed is None else patterns + self.fixed

    def combined(
        self, weights: FloatArray, extra: FloatArray | None = None
    ) -> "Patterns":
        """Return the patterns ``self @ weights + extra``."""
        fixed = extra
        if self.fixed is not None:
            fixed = self.fixed @ weights + (0.0 if extra is None else extra)
        mixing = weights if self.mixing is None else self.mixing @ weights
        return Patterns(self.fields, mixing, fixed)


def n_harmonics(order: int) -> int:
    """Count the harmonics from order 1 to ``order``."""
    return (order + 1) ** 2 - 1


def harmonic_degrees(count: int) -> IntArray:
    """Return l for the first ``count`` columns of a harmonic basis."""
    return np.sqrt(np.arange(1, count + 1)).astype(int)


def harmonic_azimuths(count: int) -> IntArray:
    """Return m for the first ``count`` columns, which run from −l to l."""
    degrees = harmonic_degrees(count)
    return np.arange(1, count + 1) - degrees * (degrees + 1)


def principal_patterns(
    patterns: FloatArray, sizes: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the weights that make patterns orthonormal, and the singular values.

    Each pattern is first multiplied by its entry in ``sizes``. The singular values
    are relative to the largest, and the weights are ordered like them
    (McPherson 2025, eq. 3.2).
    """
    _, singular, vt = svd(patterns * sizes)
    keep = singular > 1e-10 * singular[0]
    weights = sizes[:, np.newaxis] * vt[keep].T / singular[keep]
    return weights, singular[keep] / singular[0]
