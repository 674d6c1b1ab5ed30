"""Small pieces of linear algebra that several parts need."""

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from .threads import map_work
from .types import FloatArray

EPS = float(np.finfo(float).eps)
# Up to this limit, solving by a Gram matrix keeps nine digits or more.
TRUSTED_GRAM = 1e6
_THREADED_FROM = 4e7  # multiplications, which take longer than starting threads


def _quarters(count: int) -> list[slice]:
    """Return fixed shares, so that no result depends on the number of threads."""
    return [slice(count * k // 4, count * (k + 1) // 4) for k in range(4)]


def product(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return ``left @ right``, from several threads if it is large."""
    if left.size * right.shape[1] < _THREADED_FROM:
        return left @ right
    out = np.empty((len(left), right.shape[1]))
    map_work(
        lambda at: np.matmul(left, right[:, at], out=out[:, at]),
        _quarters(right.shape[1]),
        "Multiplying",
    )
    return out


def gram(root: FloatArray) -> FloatArray:
    """Return ``root @ root.T`` in double precision, from several threads if large."""

    def part(at: slice) -> FloatArray:
        own = root[:, at].astype(float, copy=False)
        return own @ own.T

    if root.size * len(root) < 2 * _THREADED_FROM:
        return part(slice(None))
    total, *others = map_work(part, _quarters(root.shape[1]), "Multiplying")
    for other in others:
        total += other
    return total


def svd(matrix: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the thin SVD, by LAPACK's slower method if the fast one fails."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def singular_values(matrix: FloatArray) -> FloatArray:
    """Return the singular values alone, with the same fallback."""
    try:
        return np.linalg.svd(matrix, compute_uv=False)
    except np.linalg.LinAlgError:
        return svd(matrix)[1]


def pinv(matrix: FloatArray) -> FloatArray:
    """Return the pseudo-inverse, leaving out what is lost to rounding."""
    u, s, vt = svd(matrix)
    keep = s > EPS * max(matrix.shape) * s.max(initial=0.0)
    return (vt[keep].T / s[keep]) @ u[:, keep].T


def column_norms(matrix: FloatArray) -> FloatArray:
    """Return each column's length, with 1 for an empty column."""
    norms = np.linalg.norm(matrix, axis=0)
    return np.where(norms > 0, norms, 1.0)


def unit_columns(matrix: FloatArray) -> FloatArray:
    """Return the matrix with its columns scaled to unit length."""
    return matrix / column_norms(matrix)


def flush_to_zero(values: FloatArray) -> FloatArray:
    """Return zeros for values that have faded so far that they would be slow to use."""
    return values * (np.abs(values) > 1e-30)


def orthonormal(matrix: FloatArray, rtol: float = 1e-10) -> FloatArray:
    """Return an orthonormal basis of the columns, whatever their scales."""
    u, s, _ = svd(unit_columns(matrix))
    return u[:, s > rtol * s.max(initial=0.0)]


def eigh_descending(matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return eigenvalues and eigenvectors, the largest first."""
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], vectors[:, ::-1]


def ramp(matrix: FloatArray, start: float, stop: float) -> FloatArray:
    """Map a symmetric matrix's eigenvalues to 0 up to ``start`` and 1 from ``stop``."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.interp(values, (start, stop), (0, 1))) @ vectors.T


def to_correlation(cov: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the correlation matrix and the deviations, 1 for a flat channel."""
    variance = np.diag(cov)
    deviation = np.sqrt(np.where(variance > 0, variance, 1.0))
    return cov / np.outer(deviation, deviation), deviation


def covariance_root(cov: FloatArray) -> FloatArray:
    """Return F with F Fᵀ = cov, for a positive semi-definite matrix."""
    correlation, deviation = to_correlation(cov)
    values, vectors = eigh_descending(correlation)
    keep = values > EPS * values[0]
    return deviation[:, np.newaxis] * vectors[:, keep] * np.sqrt(values[keep])


def floored_inverse(cov: FloatArray) -> FloatArray:
    """Invert a covariance, raising eigenvalues lost to rounding to that level."""
    correlation, deviation = to_correlation(cov)
    np.fill_diagonal(correlation, 1.0)  # a flat channel then stands apart
    if (inverse := gram_inverse_root(correlation, 1e-4 / EPS)) is not None:
        return gram(inverse.T / deviation[:, np.newaxis])
    values, vectors = np.linalg.eigh(correlation)
    values = np.maximum(values, EPS * values[-1])
    return (vectors / values) @ vectors.T / np.outer(deviation, deviation)


def gram_inverse_root(gram: FloatArray, limit: float) -> FloatArray | None:
    """Return the lower triangular W with W G Wᵀ = I, or None if G is ill-conditioned.

    It is so if the diagonal of its inverse, at a unit diagonal, sums to over ``limit``.
    """
    correlation, deviation = to_correlation(gram)
    root, failed = lapack.dpotrf(correlation, lower=True)
    if failed or not gram.size:
        return None
    inverse = lapack.dtrtri(root, lower=True)[0]
    return inverse / deviation if np.vdot(inverse, inverse) < limit else None


def pseudo_inverse(basis: FloatArray) -> FloatArray:
    """Return S⁺, shape (n_patterns, n_channels), for columns of any scale."""
    norms = column_norms(basis)
    return pinv(basis / norms) / norms[:, np.newaxis]


def condition_number(basis: FloatArray) -> float:
    """Return the condition number with the columns at unit length."""
    if basis.shape[1] > basis.shape[0]:
        return np.inf
    singular = singular_values(unit_columns(basis))
    return float(singular[0] / singular[-1]) if singular[-1] > 0 else np.inf


def whitener(cov: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the lower Cholesky factor and its inverse."""
    # The loading is of the size of the rounding in a sum of large terms.
    root = np.linalg.cholesky(cov + np.diag(1e-13 * np.diag(cov)))
    return root, lapack.dtrtri(root, lower=True)[0] if root.size else root


def whitened(cov: FloatArray, inverse: FloatArray) -> FloatArray:
    """Return W C Wᵀ for a lower triangular W, in half the work of two products."""
    half = blas.dtrmm(1.0, inverse, cov.T, lower=True)
    return np.asarray(blas.dtrmm(1.0, inverse, half, side=1, lower=True, trans_a=True))


def triangular_factor(matrix: FloatArray) -> FloatArray:
    """Return the fewest rows R with RᵀR = MᵀM."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))
