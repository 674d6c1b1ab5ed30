"""Subtracting an episode's artefact, by what the discarded directions show of it.

The data are whitened by their typical covariance, and divided into the brain's patterns
that the filter keeps and the rest. The rest gives the artefact's waveforms, and those
are regressed out of what is kept. This is done on the cosine coefficients of a window.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct
from scipy.ndimage import uniform_filter1d

from .._utils.linalg import eigh_descending, orthonormal, pinv, svd, unit_columns
from .._utils.threads import map_work
from .._utils.types import FloatArray, IntArray, Read, Span
from ..data.recording import Recording
from ..data.spans import Windows, evenly, overlaps, union
from .brain_or_artefact import SURELY_BRAIN, Typical
from .episodes import (
    BLOCK_SECONDS,
    MOST_PATTERNS,
    Episodes,
    averaged_samples,
    excess_patterns,
)

UNCLEANED = "BAD_artefact"
# A regression takes some brain signal by chance, and more so in a shorter window.
_WINDOW_SECONDS = 4.0
# A slow pattern stands out sooner in a narrow band: these shares of the brain's.
_BAND_SHARES, _BEYOND_CHANCE = (1, 1 / 4, 1 / 16, 1 / 32), 1.05
_LOUD = 2.0  # times the usual power, for a frequency above the brain's to be treated
_N_MOVEMENTS = 8  # a rigid body's six degrees of freedom, and its changing strength
_DRIFT_SHARE = 1 / 64  # of the brain's band: under 2 Hz
_BEYOND_EDGE = 1.5  # times the largest power that chance gives
# Of a spike or a seizure with one of an artefact's waveforms, which are just as brief.
_CHANCE_CORRELATION = 0.3
# The products' patterns lie mostly in the kept directions, so they need more evidence
# to count as the brain's.
_PRODUCT_PENALTY = 0.2
_MOST_LEFT = 4.0  # times the typical power of the output
_MOST_DOUBT = 100.0  # times the typical power of one pattern


class Artefact(NamedTuple):
    """An artefact in whitened cosine coefficients: ``patterns @ waveforms``.

    ``left`` is what remains in the kept directions, but for any burst of the brain's,
    and what was subtracted or spared in doubt. Where its power is over one, the data
    are spoilt.
    """

    patterns: FloatArray
    waveforms: FloatArray
    left: FloatArray


def _spectrum(coefficients: FloatArray) -> FloatArray:
    """Return each frequency's power in most rows, whatever a few loud ones have."""
    median = np.median(coefficients**2, axis=0) / 0.455  # that of χ² with one degree
    return np.asarray(uniform_filter1d(median, 5) + 1e-12)


def _waveforms(rest: FloatArray, rank: int, n_low: int) -> FloatArray:
    """Return the signals that stand out in the discarded directions."""
    powers, axes = eigh_descending(rest @ rest.T)
    n_strong = np.sum(powers > 2.25 * (np.sqrt(rank) + np.sqrt(rest.shape[1])) ** 2)
    noise = _spectrum(axes[:, min(n_strong, rank - 2) : rank][:, :64].T @ rest)
    axes, others = axes[:, :0], rest / np.sqrt(noise)
    for share in _BAND_SHARES:
        own = others if share == 1 else others[:, : max(round(share * n_low), 4)]
        chance = (_BEYOND_CHANCE * (np.sqrt(rank) + np.sqrt(own.shape[1]))) ** 2
        if own.shape[1] < len(own):
            powers, mixtures = eigh_descending(own.T @ own)
            found = unit_columns(own @ mixtures[:, powers > chance])
        else:
            powers, found = eigh_descending(own @ own.T)
            found = found[:, powers > chance]
        axes, others = np.c_[axes, found], others - found @ (found.T @ others)
    signals = axes[:, :MOST_PATTERNS].T @ rest
    # Wiener gains for each frequency keep the discarded directions' noise out.
    ratios = uniform_filter1d(signals**2 / noise, 31, axis=1)
    return signals * np.clip(1 - _BEYOND_EDGE / ratios.clip(1e-12), 0, 1)


def _products(waveforms: FloatArray, n_low: int) -> FloatArray:
    """Return the products of the strongest waveforms, as large as the weakest of them.

    The field of a moving source has such terms. They can be lost in the noise of the
    discarded directions, and yet be large in the kept ones.
    """
    leading = waveforms[:_N_MOVEMENTS, :n_low]
    courses = idct(unit_columns(leading.T).T, norm="ortho")
    first, second = np.triu_indices(len(courses))
    products = np.zeros((len(first), waveforms.shape[1]))
    products[:, :n_low] = dct(courses[first] * courses[second], norm="ortho")
    return unit_columns(products.T).T * np.linalg.norm(leading, axis=1).min()


def _regress(
    data: FloatArray, waveforms: FloatArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the patterns that go with some waveforms, and uncorrelated waveforms.

    The patterns are at their rms size, so chance adds 1 / n_coefficients to them.
    """
    _, sizes, basis = svd(waveforms * weights)
    basis, count = basis[sizes > 1e-3], np.sqrt(len(weights))
    u, along, vt = svd((data * weights) @ basis.T)
    return u * along / count, count * vt @ basis / weights


def _further_terms(
    white: FloatArray,
    waveforms: FloatArray,
    weights: FloatArray,
    n_low: int,
    typical: Typical,
) -> tuple[FloatArray, FloatArray]:
    """Return the patterns and waveforms of those products that the data hold."""
    products, chance = _products(waveforms, n_low), 1 / len(weights)
    overlap = np.linalg.lstsq((waveforms * weights).T, (products * weights).T, None)[0]
    patterns, products = _regress(white, products - overlap.T @ waveforms, weights)
    edge = np.sum(np.sqrt(patterns.shape)) ** 2 * chance
    is_held = np.sum(patterns**2, axis=0) > edge
    outside = typical.split(patterns[:, is_held], chance, _PRODUCT_PENALTY)[1]
    return patterns[:, is_held] @ outside, outside.T @ products[is_held]


def _taken_by_chance(
    patterns: FloatArray, left: FloatArray, spared: FloatArray, typical: Typical
) -> FloatArray:
    """Return the brain's part of an artefact's patterns, which chance has mixed in.

    ``left`` are the weighted coefficients that the artefact leaves along ``spared``.
    """
    chance = 1 / left.shape[1]
    edge = (1 + np.sqrt(len(left) * chance)) ** 2
    bursts = spared @ excess_patterns(left, _BEYOND_EDGE * edge)
    bursts = _CHANCE_CORRELATION * bursts @ typical.split(bursts, chance)[0]
    taken = spared.T @ (patterns - typical.expected_outside(patterns, chance, bursts))
    # More than chance can add shows an artefact of another shape, which is left as is.
    most = _BEYOND_EDGE * (len(left) * chance + np.sum(bursts**2))
    return spared @ (taken / np.maximum(np.sum(taken**2, axis=0) / most, 1))


def _fit_beside(
    white: FloatArray, n_low: int, spared: FloatArray, typical: Typical
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return an artefact's patterns and waveforms, and any bursts taken along."""
    inside, rank = spared.T @ white, len(white) - spared.shape[1]
    if rank < 3 or not (own := _waveforms(white - spared @ inside, rank, n_low)).any():
        return white[:, :0], white[:0], white[:, :0]
    span = orthonormal(own.T)
    # A mean over the rows, unlike a median, is the same in any basis of ``spared``.
    powers = np.mean((inside - inside @ span @ span.T) ** 2, axis=0)
    weights = np.maximum(uniform_filter1d(powers, 5), 1) ** -0.5
    patterns, waveforms = _regress(white, own, weights)
    bursts = patterns @ typical.split(patterns, 1 / len(weights))[0]
    # The products come second, so that they take no brain signal for nothing.
    more, products = _further_terms(white, own, weights, n_low, typical)
    patterns, waveforms = np.c_[patterns, more], np.r_[waveforms, products]
    left = (inside - spared.T @ patterns @ waveforms) * weights
    patterns -= _taken_by_chance(patterns, left, spared, typical)
    return patterns, waveforms, bursts


def _doubt(patterns: FloatArray, mixtures: FloatArray, data: FloatArray) -> FloatArray:
    """Return the waveforms of some mixtures in the data, over the most in doubt."""
    sizes = np.linalg.norm(patterns @ mixtures, axis=0)[:, np.newaxis]
    return np.asarray(sizes * mixtures.T @ pinv(patterns) @ data / np.sqrt(_MOST_DOUBT))


def fit_artefact(
    white: FloatArray, n_low: int, kept: FloatArray, typical: Typical
) -> Artefact:
    """Return what the discarded directions show of an artefact, in one window.

    Parameters
    ----------
    white : array, shape (n_channels, n_coefficients)
        The window's whitened cosine coefficients: the first ``n_low``, and any others.
    kept : array, shape (n_channels, n_kept)
        An orthonormal basis of the brain's patterns that the filter keeps.
    """
    excess = excess_patterns(white)
    bursts = excess @ typical.split(excess)[0]
    if bursts.shape == excess.shape:
        return Artefact(white[:, :0], white[:0], white[:0])
    # A spike leaks into the discarded directions, so they are made blind to it.
    for _ in range(3):
        spared = kept
        if bursts.size:
            spared = orthonormal(np.c_[kept, unit_columns(bursts)], 1e-6)
        patterns, waveforms, more = _fit_beside(white, n_low, spared, typical)
        if not more.size:
            break
        bursts = np.c_[bursts, more]
    left = spared.T @ (white - patterns @ waveforms)
    along = orthonormal(spared.T @ bursts)
    left -= along @ (along.T @ left)
    left /= np.sqrt(_MOST_LEFT * len(left))
    # A strong pattern that may have been the brain's must not vanish unannounced.
    excess = excess_patterns(subtracted := patterns @ waveforms)
    doubts = [_doubt(excess, typical.in_doubt(excess), subtracted)]
    if bursts.size:  # nor may a remnant of the artefact pass for a seizure
        rest = white - subtracted
        excess = excess_patterns(rest[:, round(_DRIFT_SHARE * n_low) :], _MOST_DOUBT)
        is_unsure = typical.outside_evidence(excess) > SURELY_BRAIN
        doubts.append(_doubt(excess, np.eye(len(is_unsure))[:, is_unsure], rest))
    return Artefact(patterns, waveforms, np.vstack([left, *doubts]))


class _Window(NamedTuple):
    """An artefact's field: ``patterns``, times cosines of some ``frequencies``."""

    span: Span
    weights: FloatArray
    patterns: FloatArray
    frequencies: IntArray
    coefficients: FloatArray

    def waveforms(self) -> FloatArray:
        every = np.zeros((len(self.coefficients), len(self.weights)))
        every[:, self.frequencies] = self.coefficients
        return np.asarray(idct(every, norm="ortho") * self.weights)


@dataclass(frozen=True)
class _Subtraction:
    """Reads a recording, repaired as before, without its episodes' artefacts."""

    earlier: Recording
    windows: Sequence[_Window]

    def __call__(self, read: Read, start: int, stop: int) -> FloatArray:
        repair = self.earlier.repair
        data = read(start, stop) if repair is None else repair(read, start, stop)
        own = [x for x in self.windows if x.span[0] < stop and x.span[1] > start]
        data = data.copy() if own else data
        for window in own:
            zero, end = window.span
            first, last = max(zero, start), min(end, stop)
            waveforms = window.waveforms()[:, first - zero : last - zero]
            data[:, first - start : last - start] -= window.patterns @ waveforms
        return data


def _fit_window(
    data: FloatArray, sfreq: float, kept: FloatArray, typical: Typical
) -> tuple[Artefact, IntArray, FloatArray]:
    """Return a window's artefact, its frequencies, and the power left over time."""
    step = averaged_samples(sfreq)
    every, n_low = dct(data, norm="ortho") / np.sqrt(step), data.shape[1] // step
    frequencies: IntArray = np.arange(n_low)
    if step > 1:
        powers = np.sum((typical.whiten[-32:] @ every[:, n_low:]) ** 2, axis=0)
        powers = uniform_filter1d(powers / min(32, len(data)), 5)
        frequencies = np.r_[frequencies, n_low + np.flatnonzero(powers > _LOUD)]
    found = fit_artefact(typical.whiten @ every[:, frequencies], n_low, kept, typical)
    left = found.left[:, :n_low] * (np.arange(n_low) > _DRIFT_SHARE * n_low)
    powers = np.sum(idct(left, norm="ortho") ** 2, axis=0)
    return (
        found._replace(waveforms=found.waveforms * np.sqrt(step)),
        frequencies,
        powers,
    )


def _fit_episode(
    recording: Recording, span: Span, kept: FloatArray, typical: Typical
) -> tuple[list[_Window], list[Span]]:
    """Return an episode's artefact in windows, and the stretches that stay spoilt."""
    sfreq, (start, stop) = recording.sfreq, span
    ramp = round(BLOCK_SECONDS * sfreq / 2)
    if stop - start <= 2 * ramp:
        return [], [span]
    # The subtraction fades in and out, unless the clean data themselves end there.
    ends = next(overlaps(recording.clean, *span))[0]
    corners = [start, start + ramp, stop - ramp, stop]
    fade = np.interp(range(*span), corners, [start == ends[0], 1, 1, stop == ends[1]])
    # The artefact is measured from the level on either side of it.
    before, after = (
        recording.good(x, x + ramp).mean(axis=1, keepdims=True) for x in corners[::2]
    )
    half = (stop - start) // max(2, round(2 * (stop - start) / sfreq / _WINDOW_SECONDS))
    windows, found, spoilt = Windows(span, 2 * half, half), [], []
    for index, (first, last) in enumerate(windows.spans()):
        shares = (np.arange(first, last) - start) / (stop - start)
        data = recording.good(first, last) - before - (after - before) * shares
        artefact, frequencies, powers = _fit_window(data, sfreq, kept, typical)
        weights = windows.weights(index)
        if artefact.waveforms.any():
            found.append(
                _Window(
                    (first, last),
                    (weights * fade[first - start : last - start]).astype(np.float32),
                    typical.root @ artefact.patterns,
                    frequencies,
                    artefact.waveforms.astype(np.float32),
                )
            )
        step = averaged_samples(sfreq)
        for a, b in evenly([(0, last - first)], 2 * ramp):
            if weights[a:b].mean() >= 0.4 and powers[a // step : b // step].mean() > 1:
                spoilt.append((first + a, first + b))
    return found, spoilt


def _rms(windows: Sequence[_Window], span: Span, seen: FloatArray) -> float:
    """Return the rms of what some windows subtract, after the matrix ``seen``."""
    total = 0.0
    for window in windows:
        patterns, own = seen @ window.patterns, window.coefficients
        power = np.sum(patterns.T @ patterns * (own.astype(float) @ own.T))
        # The windows overlap, and their weights sum to one.
        total += power * float(window.weights.mean())
    return float(np.sqrt(total / len(seen) / (span[1] - span[0])))


def without_episodes(
    recording: Recording, episodes: Episodes, brain: FloatArray, scale: FloatArray
) -> tuple[Recording, FloatArray, list[Span]]:
    """Return a recording without its episodes' artefacts, their table, and the rest.

    ``brain`` are the patterns that the filter keeps. The table has the start and end of
    each episode in seconds, and the rms field that the output loses in it, in T. The
    last result is the stretches that could not be cleaned.
    """
    typical, spans = episodes.typical, list(episodes.spans)
    if typical is None or not spans:
        return recording, np.zeros((0, 3)), []
    kept = orthonormal(typical.whiten @ brain)
    results = map_work(
        lambda span: _fit_episode(recording, span, kept, typical),
        spans,
        "Subtracting brief artefacts",
    )
    seen = (scale / scale.max())[:, np.newaxis] * typical.root @ kept
    seen = seen @ (kept.T @ typical.whiten)
    sizes = [_rms(x[0], span, seen) for x, span in zip(results, spans, strict=True)]
    subtraction = _Subtraction(recording, [x for own, _ in results for x in own])
    return (
        replace(recording, repair=subtraction),
        episodes.table(recording.sfreq, sizes),
        union([x for _, own in results for x in own]),
    )
