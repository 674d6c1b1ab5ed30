"""The fields of current dipoles and of magnetic dipoles, and the scan for one."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import wraps

import numpy as np
from scipy import sparse

from .._utils.threads import map_work
from .._utils.types import FloatArray
from .coils import Coils

_MU_0_OVER_4PI = 1e-7
_SOURCES_AT_ONCE = 24  # keeps the work arrays in the processor's cache
_SILENT = 1e-6  # of the power of a source's strongest direction
Formula = Callable[[Coils, FloatArray], FloatArray]


def _for_each_part(fill: Callable[[int], None], n_sources: int) -> None:
    """Call a function with the first of every few sources, on several threads."""
    firsts = range(0, n_sources, _SOURCES_AT_ONCE)
    if len(firsts) < 4:
        for first in firsts:
            fill(first)
    else:
        map_work(fill, firsts, "Computing fields")


def _scaled(weights: sparse.csr_array, factors: FloatArray) -> sparse.csr_array:
    """Return the weights of the integration points, each times a factor."""
    parts = weights.data * factors[weights.indices], weights.indices, weights.indptr
    return sparse.csr_array(parts, weights.shape)


def current_dipole_basis(
    coils: Coils, positions: FloatArray, centre: FloatArray
) -> FloatArray:
    """Return Sarvas's field for unit dipoles along x, y and z at each position.

    With a = r − r₀ and F = |a| (|r| |a| + a·r), the field along n is
    (μ₀/4π) Q · r₀ × (n / F − r (n·∇F) / F²).

    Returns
    -------
    basis : array, shape (n_channels, 3 * n_positions)
    """
    points = coils.points - centre
    r = np.linalg.norm(points, axis=1, keepdims=True)
    r_n = np.sum(points * coils.normals, axis=1, keepdims=True)
    weights = coils.weights.tocsr()
    along_n, along_r = (
        sparse.vstack([_scaled(weights, axis) for axis in x.T], "csr")
        for x in (coils.normals, points)
    )
    basis = np.empty((coils.weights.shape[0], len(positions), 3))

    def fill(first: int) -> None:
        r0 = positions[first : first + _SOURCES_AT_ONCE] - centre
        a_r = r**2 - points @ r0.T
        a = np.sqrt(2 * a_r - r**2 + np.sum(r0**2, axis=1))
        inverse_f = 1 / (a * (r * a + a_r))
        shared = a + 2 * r + a_r / a
        d_f = (a**2 / r + a + shared) * r_n - shared * (coils.normals @ r0.T)
        d_f *= inverse_f**2
        lever = along_n @ inverse_f - along_r @ d_f
        lever = lever.reshape(3, len(basis), -1).transpose(1, 2, 0)
        basis[:, first : first + len(r0)] = np.cross(_MU_0_OVER_4PI * r0, lever)

    _for_each_part(fill, len(positions))
    return basis.reshape(len(basis), -1)


def _offsets(coils: Coils, positions: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return r, shape (3, n_points, n_positions), from each source, and |r|²."""
    r = (
        np.ascontiguousarray(coils.points.T)[..., np.newaxis]
        - np.ascontiguousarray(np.transpose(positions))[:, np.newaxis]
    )
    return r, np.einsum("kps,kps->ps", r, r)


def _as_read(coils: Coils, fields: Iterable[FloatArray]) -> FloatArray:
    """Return the readings of the fields of x, y and z, source by source."""
    readings = np.stack([coils.weights @ field for field in fields], axis=-1)
    return _MU_0_OVER_4PI * readings.reshape(len(readings), -1)


def _in_parts(formula: Formula) -> Formula:
    """Evaluate a formula for a few sources at a time, on several threads."""

    @wraps(formula)
    def in_parts(coils: Coils, positions: FloatArray) -> FloatArray:
        basis = np.empty((coils.weights.shape[0], 3 * len(positions)))

        def fill(first: int) -> None:
            part = formula(coils, positions[first : first + _SOURCES_AT_ONCE])
            basis[:, 3 * first : 3 * first + part.shape[1]] = part

        _for_each_part(fill, len(positions))
        return basis

    return in_parts


@_in_parts
def magnetic_dipole_basis(coils: Coils, positions: FloatArray) -> FloatArray:
    """Return the field of unit magnetic dipoles along x, y and z (eq. 3.11).

    Returns
    -------
    basis : array, shape (n_channels, 3 * n_positions)
    """
    r, squares = _offsets(coils, positions)
    normals = coils.normals.T[..., np.newaxis]
    falloff = 1 / (squares * np.sqrt(squares))
    along = 3 * np.sum(r * normals, axis=0) / squares
    return _as_read(coils, (along * r - normals) * falloff)


def magnetic_dipole_slopes(coils: Coils, position: FloatArray) -> FloatArray:
    """Return the fields of unit magnetic dipoles at one place, and their derivatives.

    Returns
    -------
    basis : array, shape (n_channels, 12)
        Those along x, y and z, and then how these three change as the place moves
        along each axis.
    """
    r, n = np.ascontiguousarray((coils.points - position).T), coils.normals.T
    inverse = 1 / np.einsum("kp,kp->p", r, r)
    falloff = _MU_0_OVER_4PI * inverse * np.sqrt(inverse)
    along = np.einsum("kp,kp->p", r, n) * inverse
    # The derivative is symmetric, a rᵀ + r aᵀ, with a multiple of the identity added.
    a = (7.5 * along * r - 3 * n) * (inverse * falloff)
    values = np.empty((9, len(along)))
    values[:3] = (3 * along * r - n) * falloff
    values[3:6] = 2 * a * r - 3 * along * falloff
    for k in range(3):
        values[6 + k] = a[k - 2] * r[k - 1] + a[k - 1] * r[k - 2]
    return (coils.weights @ values.T)[:, [0, 1, 2, 3, 8, 7, 8, 4, 6, 7, 6, 5]]


@_in_parts
def current_element_basis(coils: Coils, positions: FloatArray) -> FloatArray:
    """Return the Biot–Savart field of unit current elements along x, y and z.

    Returns
    -------
    basis : array, shape (n_channels, 3 * n_positions)
    """
    r, squares = _offsets(coils, positions)
    r /= squares * np.sqrt(squares)
    n = coils.normals.T[..., np.newaxis]
    return _as_read(
        coils, [r[k - 2] * n[k - 1] - r[k - 1] * n[k - 2] for k in range(3)]
    )


@dataclass
class DipoleFields:
    """Lead fields that remember their last readings, which a fit asks for often."""

    positions: FloatArray
    centre: FloatArray
    _last: tuple[tuple[bytes, FloatArray], ...] = ()  # threads share it

    def __call__(self, coils: Coils) -> FloatArray:
        """Return three patterns for each position."""
        arrays = coils.points, coils.normals, coils.weights.data
        key = b"".join(x.tobytes() for x in arrays)
        if (fields := dict(self._last).get(key)) is None:
            fields = current_dipole_basis(coils, self.positions, self.centre)
            self._last = ((key, fields), *self._last[:1])
        return fields


def dipole_spans(
    fields: FloatArray, weighted: FloatArray | None = None, loading: float = 0.0
) -> FloatArray:
    """Return orthonormal rows for the three fields of each source.

    A direction without a field, such as the radial one in a sphere, gets zeros.

    Parameters
    ----------
    fields : array, shape (n_sources, 3, n_channels)
    weighted : array | None
        The same times a precision matrix, under which they are to be orthonormal.
    loading : float
        Added to the power of each direction, so that the weakest explain less.
    """
    weighted = fields if weighted is None else weighted
    values, vectors = np.linalg.eigh(weighted @ fields.swapaxes(1, 2))
    values += loading
    is_seen = values > (0 if loading else _SILENT) * values[:, -1:]
    sizes = np.where(is_seen, values, np.inf) ** -0.5
    return np.asarray((vectors * sizes[:, np.newaxis]).swapaxes(1, 2) @ fields)


def scan_dipoles(spans: FloatArray, patterns: FloatArray) -> FloatArray:
    """Return the power that each source explains of each pattern, given as columns."""
    along = spans.reshape(-1, spans.shape[-1]) @ patterns
    return np.sum(along.reshape(len(spans), 3, *patterns.shape[1:]) ** 2, axis=1)


def by_source(basis: FloatArray) -> FloatArray:
    """Return a basis in the shape (n_sources, 3, n_channels)."""
    return basis.T.reshape(-1, 3, len(basis))
