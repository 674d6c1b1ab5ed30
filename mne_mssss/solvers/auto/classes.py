"""The classes of source, and what each charges for a pattern.

A class is a kind of source, a calibration error and a power s. It expects a measured
pattern a to be Gaussian, with the covariance s K + Σ₀ / n_samples: K is the shape of
that kind's fields, and the rest is what a finite recording mixes in by chance. It
charges −2 log p(a) / n_channels, plus the odds that its size and waveform give.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._utils.linalg import ramp, whitened
from ..._utils.types import FloatArray
from ...noise.excess import Excess
from .prior import unit_trace
from .timing import Timing

BRAIN, FAR, NEAR, EYES, SENSORS = KINDS = range(5)

# Odds, in the unit of the charges. A clear pattern costs 2 to 4 more in a wrong class.
# Against the brain: for the spectrum of muscles, and for a pattern of the empty room.
EMG_ODDS, ROOM_ODDS = 1.0, 2.0
# For that spectrum within a brain source that has another.
MIXING_ODDS = 10.0
# For each factor e in power beyond that of ongoing activity, up to five factors.
SIZE_ODDS, _SIZE_RANGE = 0.12, 5.0
# Over 70 Hz, for each factor e after so many: coils are that loud, and no cortex is.
HIGH_ODDS, _HIGH_FROM = 1.0, 3.0
# Against a near source, for a pattern of that size: ongoing activity leaves many such,
# each a chance to err. They are gone after this many factors e.
NEAR_ODDS, _NEAR_RANGE = 1.0, 3.0
# For the eyes if a waveform is slow, and else against them. The cortex just above them
# has almost their field, so with twice as much a lesion's slow waves would go too.
EYE_ODDS = 1.0
# Blinks are as strong as ongoing activity, or within so many factors e of it.
_BLINK_RANGE = 2.0


class Shape(NamedTuple):
    """The covariance of one kind's fields, and the relative errors they may have.

    ``doubt`` is added to all its charges.
    """

    kind: int
    cov: FloatArray
    errors: Sequence[float]
    doubt: float = 0.0


def odds(
    kind: int,
    sizes: FloatArray,
    timing: Timing,
    in_room: FloatArray,
    blinks: FloatArray,
) -> list[FloatArray]:
    """Return what speaks against each variant of a kind, as quadratic forms.

    Parameters
    ----------
    sizes : array, shape (n_powers,)
        The logarithm of each power over the most that ongoing activity has.
    in_room : array, shape (n_patterns, n_patterns)
        The form of the share that the empty room explains.
    blinks : array, shape (n_powers, n_patterns, n_patterns)
        See `blink_forms`.

    Returns
    -------
    odds : list of array, shape (n_powers, n_patterns, n_patterns)
    """
    unit, sizes = np.eye(len(in_room)), sizes[:, np.newaxis, np.newaxis]
    if kind == BRAIN:
        common = SIZE_ODDS * np.clip(sizes, 0, _SIZE_RANGE) * unit + ROOM_ODDS * in_room
        common += HIGH_ODDS * np.maximum(sizes - _HIGH_FROM, 0) * timing.high
        # Cortex may have a muscle's spectrum, but the rest of it holds none of that. In
        # one class, a little of a muscle would be mixed into many brain patterns.
        unmixed = EMG_ODDS * timing.emg + MIXING_ODDS * ramp(timing.emg, 0.5, 1)
        return [common + unmixed, common + EMG_ODDS * unit]
    if kind == NEAR:
        is_usual = np.clip(1 - sizes / _NEAR_RANGE, 0, 1)
        return [NEAR_ODDS * is_usual * (unit - timing.emg)]
    blinks = blinks * np.clip(1 + sizes / _BLINK_RANGE, 0, 1)
    return [(kind == EYES) * EYE_ODDS * (unit - 2 * blinks)]


def blink_forms(excess: Excess, timing: Timing, powers: FloatArray) -> FloatArray:
    """Return the form of being slow, and about as strong as each power or stronger.

    The errors of a far stronger class cover any pattern, and its charge hardly notices
    that the eyes' few fields are missing. Slowness alone would give it every drift.
    """
    gram = excess.patterns.T @ excess.patterns
    reached = np.array([ramp(gram / power, 0.03, 0.12) for power in powers])
    return reached @ timing.slow @ reached


def with_calibration_error(cov: FloatArray, error: float) -> FloatArray:
    """Return a covariance at unit trace, with a relative error on every channel.

    Half of it follows each channel's own signal. The rest is the same on all, since
    a gradiometer leaks the uniform field about as much as a magnetometer misreads it.
    """
    cov = unit_trace(cov)
    return cov + error**2 * np.diag(np.diag(cov) + 1 / len(cov)) / 2


class Family:
    """The classes of one shape and error, in axes where K and Σ₀ are both diagonal."""

    def __init__(self, shape: Shape, error: float, excess: Excess) -> None:
        inverse = excess.whiten
        cov = whitened(with_calibration_error(shape.cov, error), inverse)
        values, self._axes = np.linalg.eigh(cov)
        self.kind, self._values = shape.kind, np.maximum(values, 0)
        self._patterns = self._axes.T @ (inverse @ excess.patterns)
        self._chance, self._doubt = 1 / excess.n_independent_strong, shape.doubt

    def charges(self, powers: FloatArray) -> FloatArray:
        """Return a quadratic form on the mixtures of the excess, for each power."""
        variances = np.outer(powers, self._values) + self._chance
        n, count = self._patterns.shape
        forms = (self._patterns.T / variances[:, np.newaxis]) @ self._patterns / n
        volumes = np.log(variances).mean(axis=1) + self._doubt
        return forms + np.multiply.outer(volumes, np.eye(count))

    def expected(
        self, powers: FloatArray, shares: FloatArray, others: FloatArray
    ) -> FloatArray:
        """Return the posterior mean of the whitened patterns, times their shares.

        Chance mixes into them some of the background, and of the strong sources onto
        which ``others`` projects.
        """
        own = np.outer(powers, self._values)[:, :, np.newaxis]
        mixed = self._patterns @ others
        weighted = (mixed / (own + self._chance)).transpose(0, 2, 1)
        gram = weighted @ mixed + np.eye(len(others)) / self._chance
        parts = self._patterns @ shares
        parts -= mixed @ np.linalg.solve(gram, weighted @ parts)
        return self._axes @ np.sum(parts * own / (own + self._chance), axis=0)
