"""Subtracting an episode's artefact, by what the discarded directions show of it.

The data are whitened by their typical covariance, and divided into the brain's patterns
that the filter keeps and the rest. The rest gives the artefact's waveforms, and those
are regressed out of what is kept. This is done on the cosine coefficients of a window.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct
from scipy.ndimage import minimum_filter1d, uniform_filter1d

from .._utils.linalg import eigh_descending, orthonormal, svd, unit_columns
from .._utils.threads import map_work
from .._utils.types import FloatArray, IntArray, Read, Span
from ..data.recording import Recording
from ..data.spans import cropped, evenly, on_grid, overlaps, true_spans, union
from .brain_or_artefact import LIKELY_BRAIN, SURELY_BRAIN, Typical
from .bursts import DRIFT_SHARE, Bursts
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
_BAND_SHARES, _BEYOND_CHANCE = (1, 1 / 4, 1 / 16, 1 / 32), (1.05, 1.3)
_LOUD = 2.0  # times the usual power, for a frequency above the brain's to be treated
_N_MOVEMENTS = 8  # a rigid body's six degrees of freedom, and its changing strength
_BEYOND_EDGE = 1.5  # times the largest power that chance gives
# Of a spike or a seizure with one of an artefact's waveforms, which are just as brief.
_CHANCE_CORRELATION = 0.3
# The products' patterns lie mostly in the kept directions, so they need more evidence
# to count as the brain's.
_PRODUCT_PENALTY = 0.2
_N_REFITS = 3
# A waveform is regressed out in full from this length on, so that none jumps in.
_FULL_SIZE, _PRODUCT_SIZE = 1.0, 30.0
_MOST_LEFT = 4.0  # times the typical power of the output
_MOST_DOUBT = 100.0  # times the typical power of one pattern


class Artefact(NamedTuple):
    """An artefact in whitened cosine coefficients: ``patterns @ waveforms``.

    ``left`` is the power over time of what remains in the kept directions, but for any
    sure burst of the brain's. Where it is over one, the data are spoilt. It is infinite
    where a burst has been lessened.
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
    axes, others, gains = axes[:, :0], rest / np.sqrt(noise), list[float]()
    for share in _BAND_SHARES:
        own = others if share == 1 else others[:, : max(round(share * n_low), 4)]
        chance = (np.sqrt(rank) + np.sqrt(own.shape[1])) ** 2
        if own.shape[1] < len(own):
            powers, mixtures = eigh_descending(own.T @ own)
            found = unit_columns(own @ mixtures)
        else:
            powers, found = eigh_descending(own @ own.T)
        sure = np.interp(powers / chance, _BEYOND_CHANCE, (0, 1))
        found, sure = found[:, sure > 0], sure[sure > 0]
        axes, others = np.c_[axes, found], others - found * sure @ (found.T @ others)
        gains.extend(sure)
    signals = axes[:, :MOST_PATTERNS].T @ rest
    # Wiener gains for each frequency keep the discarded directions' noise out.
    ratios = uniform_filter1d(signals**2 / noise, 31, axis=1)
    signals *= np.clip(1 - _BEYOND_EDGE / ratios.clip(1e-12), 0, 1)
    return signals * np.array(gains[:MOST_PATTERNS])[:, np.newaxis]


def _products(waveforms: FloatArray, n_low: int) -> FloatArray:
    """Return the products of the strongest waveforms, none larger than its factors.

    The field of a moving source has such terms. They can be lost in the noise of the
    discarded directions, and yet be large in the kept ones.
    """
    leading = waveforms[:_N_MOVEMENTS, :n_low]
    courses = idct(unit_columns(leading.T).T, norm="ortho")
    first, second = np.triu_indices(len(courses))
    products = np.zeros((len(first), waveforms.shape[1]))
    products[:, :n_low] = dct(courses[first] * courses[second], norm="ortho")
    sizes = np.linalg.norm(leading, axis=1)
    weaker = np.minimum(sizes[first], sizes[second]).clip(max=_PRODUCT_SIZE)
    return np.asarray((unit_columns(products.T) * weaker).T)


def _regress(
    data: FloatArray, waveforms: FloatArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the patterns that go with some waveforms, and uncorrelated waveforms.

    The patterns are at their rms size, so chance adds 1 / n_coefficients to them.
    """
    _, sizes, basis = svd(waveforms * weights)
    gains = np.interp(sizes, (0, _FULL_SIZE), (0, 1))[sizes > 1e-3]
    basis, count = basis[sizes > 1e-3], np.sqrt(len(weights))
    u, along, vt = svd((data * weights) @ basis.T * gains)
    return u * along / count, count * vt @ basis / weights


def _further_terms(
    white: FloatArray,
    waveforms: FloatArray,
    weights: FloatArray,
    n_low: int,
    brain: Bursts,
) -> tuple[FloatArray, FloatArray]:
    """Return the patterns and waveforms of those products that the data hold."""
    products, chance = _products(waveforms, n_low), 1 / len(weights)
    overlap = np.linalg.lstsq((waveforms * weights).T, (products * weights).T, None)[0]
    patterns, products = _regress(white, products - overlap.T @ waveforms, weights)
    edge = np.sum(np.sqrt(patterns.shape)) ** 2 * chance
    held = np.interp(np.sum(patterns**2, axis=0) / edge, (0.9, 1.2), (0, 1))
    patterns, products = (patterns * held)[:, held > 0], products[held > 0]
    outside = brain.split(patterns, products, chance, penalty=_PRODUCT_PENALTY)[1]
    return patterns @ outside, outside.T @ products


def _taken_by_chance(
    patterns: FloatArray,
    left: FloatArray,
    spared: FloatArray,
    typical: Typical,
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
    white: FloatArray,
    n_low: int,
    spared: FloatArray,
    brain: Bursts,
    typical: Typical,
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
    bursts = patterns @ brain.split(patterns, waveforms, 1 / len(weights))[0]
    # The products come second, so that they take no brain signal for nothing.
    more, products = _further_terms(white, own, weights, n_low, brain)
    patterns, waveforms = np.c_[patterns, more], np.r_[waveforms, products]
    left = (inside - spared.T @ patterns @ waveforms) * weights
    patterns -= _taken_by_chance(patterns, left, spared, typical)
    return patterns, waveforms, bursts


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
    excess = (brain := Bursts(white, n_low, kept, typical)).excess
    bursts = excess @ brain.split(excess, excess.T @ white)[0]
    if bursts.shape == excess.shape:
        return Artefact(white[:, :0], white[:0], np.zeros(n_low))
    # A burst leaks into the discarded directions, so they are made blind to it.
    for _ in range(3):
        spared = kept
        if bursts.size:
            spared = orthonormal(np.c_[kept, unit_columns(bursts)], 1e-6)
        patterns, waveforms, more = _fit_beside(white, n_low, spared, brain, typical)
        if not more.size:
            break
        bursts = np.c_[bursts, more]
    # Where a spike lies, the regression has fitted some of that too.
    spikes = list(brain.spikes(patterns @ waveforms))
    if sure := [x for x in spikes if x.evidence < LIKELY_BRAIN]:
        bursts = np.column_stack([bursts, *(x.pattern for x in sure)])
        spared = orthonormal(np.c_[kept, unit_columns(bursts)], 1e-6)
        for _ in range(_N_REFITS):
            without = brain.without(sure, patterns @ waveforms)
            patterns, waveforms, _ = _fit_beside(without, n_low, spared, brain, typical)
    rest = (white - patterns @ waveforms)[:, :n_low]
    rest[:, : round(DRIFT_SHARE * n_low) + 1] = 0.0
    left, along = spared.T @ rest, orthonormal(spared.T @ bursts)
    left = (left - along @ (along.T @ left)) / np.sqrt(_MOST_LEFT * len(left))
    if bursts.size:  # a remnant of the artefact must not pass for a seizure
        excess = excess_patterns(rest, _MOST_DOUBT)
        unsure = unit_columns(
            excess[:, typical.outside_evidence(excess) > SURELY_BRAIN]
        )
        left = np.r_[left, unsure.T @ rest / np.sqrt(_MOST_DOUBT)]
    powers = np.sum(idct(left, norm="ortho") ** 2, axis=0)
    return Artefact(
        patterns,
        waveforms,
        np.where(brain.lessened(spikes, patterns, waveforms), np.inf, powers),
    )


class _Window(NamedTuple):
    """An artefact's field: ``patterns``, times cosines of some ``frequencies``."""

    span: Span
    weights: FloatArray
    patterns: FloatArray
    frequencies: IntArray
    coefficients: FloatArray

    def waveforms(self, is_weighted: bool = True) -> FloatArray:
        every = np.zeros((len(self.coefficients), len(self.weights)))
        every[:, self.frequencies] = self.coefficients
        return np.asarray(
            idct(every, norm="ortho") * (self.weights if is_weighted else 1)
        )


@dataclass(frozen=True)
class _Subtraction:
    """Reads a recording, repaired as before, without its episodes' artefacts."""

    earlier: Recording
    windows: Sequence[_Window]

    def __call__(self, read: Read, start: int, stop: int) -> FloatArray:
        data = self.earlier.repaired(read, start, stop)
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
) -> tuple[Artefact, IntArray]:
    """Return a window's artefact, and its frequencies."""
    step = averaged_samples(sfreq)
    every, n_low = dct(data, norm="ortho") / np.sqrt(step), data.shape[1] // step
    frequencies: IntArray = np.arange(n_low)
    if step > 1:
        powers = np.sum((typical.whiten[-32:] @ every[:, n_low:]) ** 2, axis=0)
        powers = uniform_filter1d(powers / min(32, len(data)), 5)
        frequencies = np.r_[frequencies, n_low + np.flatnonzero(powers > _LOUD)]
    found = fit_artefact(typical.whiten @ every[:, frequencies], n_low, kept, typical)
    return found._replace(waveforms=found.waveforms * np.sqrt(step)), frequencies


def _level(recording: Recording, span: Span, shares: FloatArray) -> FloatArray:
    """Return the line through the data at either end of an episode: offset and slope.

    Those ends count as far as they lie next to samples that are subtracted from.
    """
    reach = round(BLOCK_SECONDS * recording.sfreq / 2)
    weights = shares - minimum_filter1d(shares, 2 * reach + 1, mode="constant")
    sums, terms = np.zeros((len(recording.picks), 2)), np.zeros((2, 2))
    for start, stop in true_spans(weights > 0):
        times = np.vander(np.arange(start, stop) / len(shares), 2, increasing=True)
        weighted = times * weights[start:stop, np.newaxis]
        sums += recording.good(span[0] + start, span[0] + stop) @ weighted
        terms += times.T @ weighted
    return np.asarray(sums @ np.linalg.inv(terms))


def _windows(recording: Recording, span: Span) -> Iterator[tuple[Span, FloatArray]]:
    """Yield the windows that reach into an episode, with weights that sum to one.

    They lie on a grid, so that they stay where they are if the episode grows.
    """
    step = averaged_samples(recording.sfreq)
    half = step * round(_WINDOW_SECONDS / 2 * recording.sfreq / step)
    start, stop = next(overlaps(recording.clean, *span))[0]
    # No window is centred within half its reach of an end of the clean data.
    peaks = [
        x
        for x, _ in on_grid([(start, stop)], half, recording.first_samp, half // 2)[1:]
    ]
    peaks = peaks or [(start + stop) // 2]
    for first, peak, last in zip(
        [start, *peaks], peaks, [*peaks[1:], stop], strict=False
    ):
        if first < span[1] and last > span[0]:
            phases = np.interp(
                range(first, last),
                (first, peak, last),
                (first == start, 1, last == stop),
            )
            yield (first, last), np.sin(np.pi / 2 * phases) ** 2


def _fit_episode(
    recording: Recording,
    span: Span,
    episodes: Episodes,
    kept: FloatArray,
    marked: Sequence[Span],
) -> tuple[list[_Window], list[Span]]:
    """Return an episode's artefact in windows, and the stretches that stay spoilt."""
    sfreq, typical, found, spoilt = recording.sfreq, episodes.typical, [], []
    assert typical is not None
    block, step = round(BLOCK_SECONDS * sfreq), averaged_samples(sfreq)
    if span[1] - span[0] <= block:
        return [], [span]
    level = _level(recording, span, episodes.shares(*span))
    for (first, last), weights in _windows(recording, span):
        # The subtraction fades within the episode, unless the clean data end with it.
        is_own = (np.arange(first, last) >= span[0]) & (
            np.arange(first, last) < span[1]
        )
        shares = minimum_filter1d(is_own * episodes.shares(first, last), block // 2 + 1)
        shares = uniform_filter1d(shares, block // 2 + 1).clip(0, 1)
        if not (weights := weights * np.where(shares > 1e-9, shares, 0)).any():
            continue
        times = (np.arange(first, last) - span[0]) / (span[1] - span[0])
        data = recording.good(first, last) - level[:, :1] - level[:, 1:] * times
        artefact, frequencies = _fit_window(data, sfreq, kept, typical)
        if artefact.waveforms.any():
            found.append(
                _Window(
                    (first, last),
                    weights.astype(np.float32),
                    typical.root @ artefact.patterns,
                    frequencies,
                    artefact.waveforms.astype(np.float32),
                )
            )
        for a, b in cropped(marked, first, last - first):
            artefact.left[max(a - block // 8, 0) // step : (b + block // 8) // step] = 0
        for a, b in evenly([(0, last - first)], block):
            if (
                weights[a:b].mean() >= 0.4
                and artefact.left[a // step : b // step].mean() > 1
            ):
                spoilt.append((first + a, first + b))
    return found, spoilt


def _rms(windows: Sequence[_Window], span: Span, seen: FloatArray) -> float:
    """Return the rms of what some windows subtract, after the matrix ``seen``."""
    total = 0.0
    for window in windows:
        patterns, own = seen @ window.patterns, window.waveforms(is_weighted=False)
        # The windows overlap, and their weights sum to one.
        total += float(np.sum(patterns.T @ patterns * (window.waveforms() @ own.T)))
    return float(np.sqrt(total / (span[1] - span[0])))


def without_episodes(
    recording: Recording,
    episodes: Episodes,
    brain: FloatArray,
    output: FloatArray,
    marked: Sequence[Span],
) -> tuple[Recording, FloatArray, list[Span]]:
    """Return a recording without its episodes' artefacts, their table, and the rest.

    ``brain`` are the patterns that the filter keeps, and ``output`` gives the power of
    its output. The table has the start and end of each episode in seconds, and the rms
    field that the output loses in it, in T. The last result is the stretches that could
    not be cleaned, for other reasons than those that are ``marked`` already.
    """
    typical, spans = episodes.typical, episodes.spans
    if typical is None or not spans:
        return recording, np.zeros((0, 3)), []
    kept = orthonormal(typical.whiten @ brain)
    results = map_work(
        lambda span: _fit_episode(recording, span, episodes, kept, marked),
        spans,
        "Subtracting brief artefacts",
    )
    sizes = [_rms(x[0], span, output) for x, span in zip(results, spans, strict=True)]
    subtraction = _Subtraction(recording, [x for own, _ in results for x in own])
    return (
        replace(recording, repair=subtraction),
        episodes.table(recording.sfreq, sizes),
        union([x for _, own in results for x in own]),
    )
