"""Covariances gathered block by block, and what they hold beyond a model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from operator import iadd
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander

from .._utils.linalg import (
    eigh_descending,
    floored_inverse,
    product,
    to_correlation,
    whitened,
    whitener,
)
from .._utils.threads import share_work
from .._utils.types import BoolArray, FloatArray, IntArray, Span
from .bands import FilterBank, drift_blocks
from .recording import BLOCK_SAMPLES, Recording, count_clean
from .spans import blocks, overlaps, subtract

_MIN_BLOCKS = 16
# Drifts are the polynomials of each block, with this many terms a second. That
# needs no filter to settle, and takes out what lies under about 1.5 Hz.
_TERMS_PER_SECOND = 4.5
DRIFT_EDGE = 1.5  # Hz
LOWEST_COIL = 70.0  # Hz: head-position coils are driven above the mains
PART_EDGES = (3.5, 10, 30, 45, LOWEST_COIL, 90)
# A direction has full weight from this many times the Marchenko–Pastur edge.
_SURE = 1.4
_MOST_PATTERNS = 100  # bounds the work of telling where they come from
_MOST_COUNTED = 320  # rows, whose pairs are ample to count the samples by
_EMPTY = 1e-3  # of the modelled variance


def _transformed(covs: FloatArray, matrix: FloatArray) -> FloatArray:
    """Return M C Mᵀ for one covariance or several; M often only scales channels."""
    scale = np.diag(matrix)
    if len(matrix) == covs.shape[-1] == np.count_nonzero(matrix) and scale.all():
        return covs * np.outer(scale, scale)
    if covs.ndim == 3:
        return np.array([_transformed(x, matrix) for x in covs])
    return product(product(matrix, covs), matrix.T)


@dataclass(frozen=True)
class SampleCovariance:
    """A measured covariance, and a draw of its sampling error.

    ``error`` is half the difference between the covariances of two interleaved
    halves of the data. It shows how many of the samples are independent. ``mean`` is
    known only of a covariance that was measured as it is.
    """

    cov: FloatArray
    error: FloatArray
    n_samples: int
    mean: FloatArray | None = None

    def transformed(self, matrix: FloatArray) -> "SampleCovariance":
        """Return the covariance of ``matrix @ data``."""
        cov, error = (_transformed(x, matrix) for x in (self.cov, self.error))
        mean = None if self.mean is None else matrix @ self.mean
        return SampleCovariance((cov + cov.T) / 2, error, self.n_samples, mean)


def check_covariance(matrix: FloatArray, what: str) -> None:
    """Refuse a matrix that no data could have as their covariance."""
    remedy = "Compute it again, for example with mne.compute_raw_covariance."
    if not np.isfinite(matrix).all():
        raise ValueError(f"The {what} has non-finite entries. {remedy}")
    correlation = to_correlation(matrix)[0]
    # The tolerance admits a rank-deficient matrix stored in single precision.
    tolerance = 1e-7 * len(matrix)
    if (
        np.any(np.diag(matrix) < 0)
        or not np.allclose(correlation, correlation.T, atol=tolerance)
        or np.linalg.eigvalsh(correlation)[0] < -tolerance
    ):
        raise ValueError(
            f"The {what} is not symmetric positive semi-definite. {remedy}"
        )


def flat_channels(variance: FloatArray) -> BoolArray:
    """Tell which channels, on a common scale, do not vary beyond rounding."""
    return variance <= 1e-14 * np.median(variance)


def _from_halves(
    halves: FloatArray, n_samples: int, level: Any = 0
) -> SampleCovariance:
    """Return a covariance from the products of two halves of the data, less a level.

    The last row and column of each hold its sums and its count.
    """
    n, total = halves.shape[1] - 1, halves[:, -1, -1].sum()
    mean = halves[:, n, :n].sum(axis=0) / total
    rest = halves[:, n:, :n] - halves[:, n:, n:] * mean / 2
    cross = mean[:, np.newaxis] * rest
    scatter = halves[:, :n, :n] - cross - cross.transpose(0, 2, 1)
    covs = scatter / halves[:, n:, n:]
    cov = scatter.sum(axis=0) / (total - 1)
    return SampleCovariance(cov, (covs[0] - covs[1]) / 2, n_samples, mean + level)


def measure(
    recording: Recording, edges: Sequence[float] = ()
) -> list[SampleCovariance]:
    """Return the covariance of each frequency band, outside BAD annotations."""
    total = count_clean(recording := recording.undisturbed())
    filter_bank = FilterBank(edges, recording.sfreq)
    size = min(filter_bank.block_samples, -(-total // _MIN_BLOCKS))
    spans = blocks(recording.clean, size)
    n = len(recording.picks)
    # Sums are taken about a first guess of the mean, or a DC offset would cost
    # precision. The median is exact for a flat channel.
    level = np.median(recording.good(*spans[0]), axis=1, keepdims=True)

    def work(items: Iterator[tuple[int, Span]]) -> FloatArray:
        reader = recording.remembering(4 * filter_bank.margin)
        # The last row and column hold the sums and the count.
        sums = np.zeros((len(edges) + 1, 2, n + 1, n + 1))
        for index, (start, stop) in items:
            clean = next(overlaps(recording.clean, start, stop))[0]
            bands = filter_bank.split(
                lambda *s: reader.good(*s) - level, clean, start, stop
            )
            for band, data in zip(sums, bands, strict=True):
                half, summed = band[index % 2], data.sum(axis=1)
                half[:n, :n] += data @ data.T
                half[n, :n] += summed
                half[:n, n] += summed
                half[n, n] += stop - start
        return sums

    sums = reduce(iadd, share_work(work, list(enumerate(spans)), "Measuring"))
    return [_from_halves(x, total, level[:, 0] * (k == 0)) for k, x in enumerate(sums)]


def without_offsets(recording: Recording) -> Recording:
    """Return the recording with each channel's mean over each segment taken out."""

    def work(segments: Iterator[Span]) -> dict[Span, FloatArray]:
        means: dict[Span, FloatArray] = {}
        for segment in segments:
            clean = [span for _, span in overlaps(recording.clean, *segment)]
            spans = blocks(clean or subtract([segment], recording.gaps), BLOCK_SAMPLES)
            total = np.zeros((len(recording.picks), 1))
            for span in spans:
                total += recording.good(*span).sum(axis=1, keepdims=True)
            means[segment] = total / max(1, sum(b - a for a, b in spans))
        return means

    shares = share_work(work, recording.segments, "Measuring offsets")
    return replace(recording, offsets={k: x for s in shares for k, x in s.items()})


@dataclass(frozen=True)
class TimeScales:
    """A covariance in parts.

    Attributes
    ----------
    drift, fast : SampleCovariance
        They sum to the whole.
    bands : array, shape (7, n_channels, n_channels)
        ``fast``, divided at about 3.5, 10, 30, 45, 70 and 90 Hz.
    counts : array, shape (7,)
        The independent samples in each of those.
    """

    drift: SampleCovariance
    fast: SampleCovariance
    bands: FloatArray
    counts: FloatArray

    def transformed(self, matrix: FloatArray) -> "TimeScales":
        """Return the parts of ``matrix @ data``."""
        drift, fast = self.drift.transformed(matrix), self.fast.transformed(matrix)
        return TimeScales(drift, fast, _transformed(self.bands, matrix), self.counts)

    def below(self, edge: float) -> "TimeScales":
        """Return them with zeros for the bands that reach above a frequency."""
        is_below = np.array([*PART_EDGES, np.inf]) <= edge
        bands = self.bands * is_below[:, np.newaxis, np.newaxis]
        return replace(self, bands=bands, counts=self.counts * is_below)


@lru_cache(4)
def block_terms(n_times: int, sfreq: float) -> tuple[FloatArray, IntArray]:
    """Return orthonormal waveforms for a block, and where each group of them ends.

    The groups are the drifts, and all bands but the last.
    """
    count = 1 + min(round(_TERMS_PER_SECOND * n_times / sfreq), n_times // 4)
    ends = np.round(2 * np.array(PART_EDGES) * n_times / sfreq).astype(int) + 1
    ends = np.maximum.accumulate([count, *np.minimum(ends, n_times * 3 // 4)])
    time = np.linspace(-1, 1, n_times)
    cosines = np.cos(np.pi / 2 * np.outer(time + 1, np.arange(count, ends[-1])))
    return np.linalg.qr(np.c_[legvander(time, count - 1), cosines])[0], ends


def measure_apart(recording: Recording) -> TimeScales:
    """Return the parts of the covariance, outside BAD annotations."""
    total, spans = count_clean(recording), drift_blocks(recording)
    n = len(recording.picks)
    level = np.median(recording.good(*spans[0]), axis=1, keepdims=True)

    def work(items: Iterator[tuple[int, Span]]) -> FloatArray:
        # Two halves of each part. The last row and column hold the sums and the count.
        sums = np.zeros((4 + len(PART_EDGES), n + 1, n + 1))
        drift, fast, groups = np.split(sums, [2, 4])
        for index, (start, stop) in items:
            data = recording.good(start, stop) - level
            terms, ends = block_terms(stop - start, recording.sfreq)
            slow, first = terms[:, : ends[0]], ends[0]
            sizes = np.sqrt(recording.sample_weights(start, stop))
            if sizes.min() < 1:  # weighted least squares, whose rest is the next band's
                data, first = data * sizes, 0
                slow = np.linalg.qr(sizes[:, np.newaxis] * slow)[0]
            amounts = data @ slow
            data -= amounts @ slow.T
            others = np.split(data @ terms[:, first:], ends[1:-1] - first, axis=1)
            amounts = np.vstack([amounts, sizes @ slow])
            drift[index % 2] += amounts @ amounts.T
            for half, at in enumerate(np.array_split(np.arange(stop - start), 2)):
                part = data[:, at[0] : at[-1] + 1]
                fast[(index + half) % 2, :n, :n] += part @ part.T
                fast[(index + half) % 2, n, n] += sizes[at] @ sizes[at]
            for scatter, part in zip(groups, others, strict=True):
                scatter[:n, :n] += part @ part.T
        return sums

    sums = reduce(iadd, share_work(work, list(enumerate(spans)), "Measuring"))
    ends = np.sum([block_terms(b - a, recording.sfreq)[1] for a, b in spans], axis=0)
    weight = sums[2:4, n, n].sum()
    counts = np.diff([0, *ends, total]) * weight / total
    fast = _from_halves(sums[2:4], round(counts[1:].sum()))
    bands = sums[3:, :n, :n]  # the halves are done with, so their room is free
    bands[:-1] = bands[1:] / (weight - 1)
    bands[-1] = fast.cov - bands[:-1].sum(axis=0)
    drift = _from_halves(sums[:2], round(counts[0]))
    return TimeScales(drift, fast, bands, counts[1:])


@dataclass(frozen=True)
class Excess:
    """The low-rank part E Eᵀ that completes a model Σ₀, so that Σ = Σ₀ + E Eᵀ.

    Attributes
    ----------
    patterns : array, shape (n_channels, n_sources)
        E, the strongest first.
    whiten : array, shape (n_channels, n_channels)
        The inverse of Σ₀'s lower Cholesky factor.
    unmix : array, shape (n_channels, n_channels)
        Rows that whiten Σ, and along which the data are uncorrelated.
    variances : array, shape (n_channels,)
        Those of the data along them.
    n_independent : float
        The effective number of samples.
    n_independent_strong : float
        The same for the strongest components, which are usually slower.
    """

    patterns: FloatArray
    whiten: FloatArray
    unmix: FloatArray
    variances: FloatArray
    n_independent: float
    n_independent_strong: float

    def weigh(self, patterns: FloatArray) -> FloatArray:
        """Return Σ⁻¹ times some patterns."""
        return self.unmix.T @ (self.unmix @ patterns)

    def shares(self, patterns: FloatArray | None = None) -> FloatArray:
        """Return aᵀ Σ⁻¹ C Σ⁻¹ a and aᵀ Σ⁻¹ a for each pattern a, or each channel.

        The likelihood grows with a pattern's power where the first is the larger.
        """
        seen = self.unmix if patterns is None else product(self.unmix, patterns)
        squares = np.square(seen)
        return np.array([self.variances @ squares, squares.sum(axis=0)])


def _count_independent(
    sample: SampleCovariance, unmix: FloatArray, weights: FloatArray
) -> float:
    """Infer the number of samples from chance correlations of unit-variance rows."""
    used = np.flatnonzero(weights)
    used = used[:: 1 + len(used) // _MOST_COUNTED]
    unmix, weights = unmix[used], weights[used]
    pairs = np.outer(weights, weights) - np.diag(weights**2)
    mean = np.sum(pairs * np.abs(unmix @ sample.error @ unmix.T)) / (pairs.sum() or 1)
    return float(1 / max(np.pi / 2 * mean**2, 1 / sample.n_samples))


def find_excess(sample: SampleCovariance, model: FloatArray) -> Excess:
    """Keep the directions that exceed the model by more than chance could.

    Chance reaches the Marchenko–Pastur edge, (1 + √(n_channels / n_samples))². Beyond
    it a direction's weight rises gradually, so that the result varies smoothly.
    """
    n = len(model)
    root, inverse = whitener(model)
    ratios, vectors = eigh_descending(whitened(sample.cov, inverse))
    ratios, order = np.maximum(ratios, 0.0), np.arange(n)
    unmix = product(np.ascontiguousarray(vectors.T), inverse)
    level = unmix / np.sqrt(np.maximum(ratios, 1.0))[:, np.newaxis]
    # Only directions in which the data vary say anything about sampling error.
    varies = np.maximum(np.interp(ratios, (0.05, 0.15), (0, 1)), order < 2)
    n_independent = _count_independent(sample, level, varies)
    if (rank := int(np.sum(ratios > _EMPTY))) < n / 2:
        n_independent = min(n_independent, max(rank, 3))
    # Every component uses up a sample. Unless most are left for the model, and that
    # loss is allowed for, the model shrinks until all the data are excess.
    most = min(n / 2, n_independent / 3, _MOST_PATTERNS)
    edge = max((1 + np.sqrt(n / n_independent)) ** 2, np.interp(most, order, ratios))
    weights = np.interp(ratios / edge, (1, _SURE), (0, 1))
    fitted, strong = 1 + weights * (ratios - 1), weights > 0
    ratios /= 1 - (1 - weights) * weights.sum() / n_independent
    return Excess(
        patterns=root @ vectors[:, strong] * np.sqrt(fitted[strong] - 1),
        whiten=inverse,
        unmix=unmix / np.sqrt(fitted)[:, np.newaxis],
        variances=ratios / fitted,
        n_independent=n_independent,
        n_independent_strong=_count_independent(
            sample, level, np.maximum(weights, order < 10)
        ),
    )


def private_variance(cov: FloatArray) -> FloatArray:
    """Estimate the variance that each channel shares with no other."""
    if not (varies := np.diag(cov) > 0).all():
        partial = np.zeros(len(cov))
        if varies.any():
            partial[varies] = private_variance(cov[np.ix_(varies, varies)])
        return partial
    unpredicted = variance = 1 / np.diag(floored_inverse(cov))
    # With few independent samples the others predict any channel exactly, so
    # what remains beyond the leading components sets a lower bound.
    for _ in range(3):
        values, vectors = eigh_descending(cov / np.sqrt(np.outer(variance, variance)))
        first = int(np.sum(values > 1e-13 * values[0])) // 3
        tail = vectors[:, first:] ** 2 @ np.maximum(values[first:], 0.0)
        before, variance = variance, np.maximum(unpredicted, tail * variance)
        if np.array_equal(before, variance):
            break
    return np.maximum(variance, 1e-13 * np.diag(cov))


def factor_model(sample: SampleCovariance) -> FloatArray:
    """Return the patterns that stand out from independent sensor noise."""
    noise = start = private_variance(sample.cov)
    for _ in range(6):
        excess = find_excess(sample, np.diag(noise))
        noise = np.maximum(noise * np.divide(*excess.shares()), 1e-3 * start)
    return excess.patterns
