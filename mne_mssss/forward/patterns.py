"""Sets of field patterns, and choosing those that an array can estimate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import lapack

from .._utils.linalg import (
    TRUSTED_GRAM,
    column_norms,
    eigh_descending,
    gram_inverse_root,
    orthonormal,
    pseudo_inverse,
    svd,
    triangular_factor,
    unit_columns,
)
from .._utils.types import FloatArray, IntArray
from .coils import Coils

# Relative error of lead fields, from calibration and the head model.
MODEL_ERROR = 0.02
_CURRENT_DENSITY = 5.91107375632e-07  # A/m²/√Hz: 100 fT at 13 cm
_BRAIN_RADIUS = 0.08
_SENSOR_NOISE = 5e-13 / 20  # T/m/√Hz, as calibrated against MaxFilter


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


def harmonic_power(count: int) -> FloatArray:
    """Return the power that random currents on a sphere put in each moment."""
    degree = harmonic_degrees(count)
    power = _CURRENT_DENSITY**2 * _BRAIN_RADIUS ** (2 * degree + 4)
    return power * degree / ((2 * degree + 1) ** 2 * (degree + 1))


@cache
def _signal(count: int) -> FloatArray:
    """Return the rms of each moment over that of the sensors' noise."""
    power = harmonic_power(count) / _SENSOR_NOISE**2
    power[harmonic_azimuths(count) == 0] /= 2  # as MaxFilter normalises them
    return np.sqrt(power)


def select_informative(
    internal: FloatArray,
    external: FloatArray,
    fraction: float,
    gram: FloatArray | None = None,
) -> IntArray:
    """Drop the noisiest harmonics until the information nears its peak.

    The criterion is that of Nenonen et al. (2007), with MNE's constants for MaxFilter.

    Parameters
    ----------
    internal, external : array, shape (n_channels, n_patterns)
    fraction : float
        Stop at the first set that has this share of the peak information.
    gram : array | None
        The Gram matrix of the external and then the internal patterns, if it is known.

    Returns
    -------
    kept : array of int
    """
    count = internal.shape[1]
    basis = np.c_[external, internal]
    duals = gram_inverse_root(basis.T @ basis if gram is None else gram, TRUSTED_GRAM)
    if duals is None:
        norms = column_norms(basis)
        corner = np.asarray(triangular_factor(basis / norms))[-count:, -count:]
        duals = np.linalg.inv(corner).T / norms[-count:]
    return _select_by_duals(duals[-count:, -count:].T, fraction)


def _select_by_duals(duals: FloatArray, fraction: float) -> IntArray:
    """Do as :func:`select_informative`, given the internal corner of R⁻¹.

    With S = QR, the rows of R⁻¹ are those of S⁺ up to a rotation, and their lengths
    are the noise in each moment.
    """
    count = len(duals)
    # At unit signal, the squared length of a row is one over its signal-to-noise ratio.
    # Dropping a pattern projects its row out of the others, so dropping the noisiest
    # again and again is a QR decomposition with pivoting.
    factor, order = lapack.dgeqp3(duals.T / _signal(count))[:2]
    noise = np.cumsum(np.triu(factor)[::-1] ** 2, axis=0)[::-1]
    is_kept = np.tri(count, dtype=bool).T
    ratios = np.divide(1, noise, out=0 * noise, where=is_kept)
    information = np.log1p(ratios).sum(axis=1)
    # The search ends once the information has clearly passed a peak.
    most = np.maximum.accumulate(information)
    is_past = np.maximum(information[11:], information[10:-1]) < 0.95 * most[11:]
    peak = most[11 + is_past.argmax()] if is_past.any() else most[-1]
    return np.sort(order[np.argmax(information >= fraction * peak) :] - 1).astype(int)


def _outside_removed(patterns: FloatArray, external: FloatArray) -> FloatArray:
    span = orthonormal(external)
    return patterns - span @ (span.T @ patterns)


def brain_ordering(
    internal: FloatArray, external: FloatArray, brain: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Order the mixtures of a basis by how strongly the brain shows in each.

    Only what the external basis cannot mimic counts, since that is all that a
    filter has to go on.

    Parameters
    ----------
    internal : array, shape (n_channels, n_patterns)
        Orthonormal.
    external : array, shape (n_channels, n_external)
    brain : array, shape (n_channels, n_sources)
        Lead fields.

    Returns
    -------
    mixing : array, shape (n_patterns, n_mixtures)
    spectrum : array, shape (n_mixtures,)
        Singular values, relative to the first.
    """
    moments = internal.T @ brain
    power = moments @ moments.T
    visible = _outside_removed(internal, external)
    factor = triangular_factor(visible)  # which makes the decomposition a small one
    values, vectors = eigh_descending(factor @ power @ factor.T)
    room = len(visible) - external.shape[1] - 1
    count = min(np.sum(values > 1e-12 * values[0]), room)
    mixing = power @ factor.T @ vectors[:, :count] / values[:count]
    return mixing, np.sqrt(values[:count] / values[0])


def errors_by_count(
    internal: FloatArray, external: FloatArray, brain: FloatArray
) -> FloatArray:
    """Return the errors of least squares on the first 1, 2, … internal patterns.

    Returns
    -------
    errors : array, shape (2, n_patterns)
        The power of white noise passed, and the mean squared relative change to
        a lead field.
    """
    internal = unit_columns(internal)
    q, r = np.linalg.qr(_outside_removed(internal, external))
    # The filter for k patterns is the sum of the first k terms recon[:, i] q[:, i]ᵀ.
    recon = np.linalg.solve(r.T, internal.T).T
    noise = np.cumsum(np.sum(recon**2, axis=0))
    sources = brain.reshape(len(brain), -1, 3)
    sources = sources / np.sqrt(np.sum(sources**2, axis=(0, 2), keepdims=True) + 1e-300)
    sources = sources.reshape(brain.shape) / np.sqrt(sources.shape[1])
    moments = q.T @ sources
    kept = np.cumsum(np.sum((recon.T @ sources) * moments, axis=1))
    size = ((recon.T @ recon) * (moments @ moments.T)).cumsum(0).cumsum(1).diagonal()
    return np.array([noise, np.maximum(np.sum(sources**2) - 2 * kept + size, 1e-12)])


def noise_gain(internal: FloatArray, external: FloatArray) -> float:
    """Return the rms that least squares passes of white noise of unit rms."""
    matrix = internal @ pseudo_inverse(_outside_removed(internal, external))
    return float(np.linalg.norm(matrix) / np.sqrt(len(matrix)))


def best_count(errors: FloatArray, reference: FloatArray) -> int:
    """Return the count whose worse error is lowest, relative to a reference's."""
    return int(np.argmin(np.max(errors / reference[:, np.newaxis], axis=0))) + 1


def gain_by_depth(
    leads: FloatArray, filtered: FloatArray, depths: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return depths in steps of 1 cm, with the median gain and change of sources there.

    ``leads`` and ``filtered`` have three columns for each source. The gain is the
    part of the output that lies along the input; the change is relative in norm.
    """
    power, along, error = (
        np.sum(x, axis=0).reshape(-1, 3).sum(axis=1)
        for x in (leads**2, leads * filtered, (filtered - leads) ** 2)
    )
    steps = np.where(power > 0, np.round(100 * depths), -1)
    rows = []
    for step in np.unique(steps[steps >= 0]):
        at = steps == step
        shares = [along[at] / power[at], np.sqrt(error[at] / power[at])]
        rows.append((step / 100, *np.median(shares, 1)))
    centres, gains, changes = np.array(rows).T
    return centres, gains, changes


def explain(
    leads: FloatArray, patterns: FloatArray, error: float = MODEL_ERROR
) -> FloatArray:
    """Return the least currents that give the patterns to a relative ``error``."""
    gram = leads @ leads.T
    gram += error**2 * np.trace(gram) / len(gram) * np.eye(len(gram))
    return leads.T @ np.linalg.solve(gram, patterns)


def side_by_side(
    parts: list[Callable[[Coils], FloatArray]], coils: Coils
) -> FloatArray:
    """Return the internal bases of several origins as one (eq. 3.2)."""
    return np.hstack([part(coils) for part in parts])


def projected_fields(
    coils: Coils, patterns: Patterns, outside: FloatArray
) -> FloatArray:
    """Return patterns without their parts along some orthonormal ones."""
    fields = patterns(coils)
    return fields - outside @ (outside.T @ fields)
