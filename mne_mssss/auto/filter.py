"""From learned covariances to the filter.

This is Foster's inverse, in coordinates where the components of the brain signal are
uncorrelated in interference plus noise too. Each has a signal-to-noise ratio λ, in
which interference counts as noise, and gets a gain.

Removing a pattern costs some brain signal, so one that occurs only in drifts or high
tones is removed only there. Those bands share the main band's patterns, and its rank.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import block_diag

from .._utils.linalg import (
    gram,
    orthonormal,
    svd,
    triangular_factor,
    unit_columns,
    whitener,
)
from .._utils.log import log
from .._utils.types import FloatArray
from ..data.statistics import DRIFT_EDGE
from ..fit.geometry import Geometry
from ..fit.solvers import Solution
from ..forward.patterns import Patterns, explain
from ..spatial.inverses import (
    BREAK_EVEN,
    Gains,
    bounded_gains,
    shrunken_gains,
    solve_wiener,
)
from ..spatial.model import SpatialModel
from ..steps.blinks import Blinks
from .covariances import BandCovariances, LearnedModel
from .subspace import Subspace, find_components

# With shrinkage, a component with λ under −20 dB is not worth keeping.
MIN_RATIO = 0.01
# By default a component passes at unit gain unless it would then have over this many
# times the power that the brain and the sensors' noise give it.
_MOST_ERROR = 10.0
# However quiet the data, it leaves room for this share of a nominal brain's power.
_FAINTEST_BRAIN = 0.1
# Blinks follow the task, so averaging does not lower them as it lowers noise. A step
# takes out what the matrix leaves of them, and reckons with the first of these times
# their mean power. The matrix then reckons with the second, since removing them always
# costs brain signal. Without the step it takes the third, and leaves under a tenth.
_DURING_BLINK, _WEIGHT_BEFORE_STEP, _BLINK_WEIGHT = 100.0, 0.1, 9.0
# What a named pattern adds to the others is no more than rounding under this share.
_LEAST_NEW = 1e-3
_UNSEEN = 0.1  # the weight of a bad channel, at which a source is taken to be zero
# Between these shares of added error, 0.2 and 0.4 dB, one matrix gives way to two.
_ONE_FILTER_LOSS = (0.05, 0.1)
# A band that ends at this share of the lowest tone has its transition done before it.
_COIL_EDGE = 0.78


class Kept(NamedTuple):
    """The patterns that a filter keeps, and how it weighs them.

    Attributes
    ----------
    internal : Patterns
        Their moments are uncorrelated, and of unit variance.
    spectrum : array
        The singular values of the whitened brain.
    gains : callable
        From λ to the gain.
    beyond : array, shape (n_good, n_patterns)
        What they lack of strong brain sources. The filter must not read it.
    blink_weight : float
        Unless a step follows the eyes, they count for this many times their power.
    """

    internal: Patterns
    spectrum: FloatArray
    gains: Gains
    beyond: FloatArray
    blink_weight: float = 1.0


@dataclass(frozen=True)
class Brain:
    """The lead fields, as far as the chosen basis can express them.

    ``leads`` are those ``fields`` as the good channels see them.
    """

    geometry: Geometry
    fields: Patterns
    leads: FloatArray

    def with_measured(
        self, amplitudes: FloatArray, patterns: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the currents that explain patterns, and the rest on all channels.

        A measured source moves with the head as far as currents explain it.
        """
        good = self.geometry.sensors.good
        currents = amplitudes[:, np.newaxis] * explain(
            self.leads * amplitudes, patterns
        )
        rest = np.zeros((len(good), patterns.shape[1]))
        rest[good] = patterns - self.leads @ currents
        return currents, rest


class Choice(Protocol):
    """A way to choose the patterns of the output."""

    def __call__(self, brain: Brain, learned: LearnedModel) -> Kept:
        """Return them for one band's covariances."""


def least_error(brain: Brain, learned: LearnedModel, shrinkage: float) -> Kept:
    """Keep the components of these data that lower the error of single trials."""
    amplitudes, strong = learned.amplitudes, learned.strong
    components = find_components(
        np.c_[brain.leads * amplitudes, strong], learned.interference_plus_noise
    )
    rank = components.count_above(max(BREAK_EVEN * shrinkage, MIN_RATIO))
    broad, focal = np.split(components.weights[:, :rank], [len(amplitudes)])
    currents, rest = brain.with_measured(amplitudes, strong @ focal)
    internal = brain.fields.combined(amplitudes[:, np.newaxis] * broad + currents, rest)
    gains = partial(shrunken_gains, shrinkage=shrinkage)
    return Kept(internal, components.spectrum, gains, strong[:, :0])


def fixed_patterns(brain: Brain, learned: LearnedModel, subspace: Subspace) -> Kept:
    """Keep the geometry's patterns and the user's, at unit gain where that is possible.

    The moments are scaled to the covariance that they would have without interference,
    so that λ tells how much more they have with it.
    """
    amplitudes, good = learned.amplitudes, brain.geometry.sensors.good
    fields = brain.leads @ subspace.currents
    span, named = orthonormal(fields), unit_columns(learned.named)
    _, new, mixtures = svd(named - span @ (span.T @ named))
    added = named @ mixtures[new > _LEAST_NEW].T
    currents, rest = brain.with_measured(amplitudes, added)
    internal = brain.fields.combined(
        np.c_[subspace.currents, currents],
        np.c_[np.zeros((len(good), len(fields.T))), rest],
    )
    fields = np.c_[fields, added]
    loudness = np.median(learned.noise / subspace.nominal_noise[good])
    ongoing = gram(subspace.moments * amplitudes) + loudness * subspace.noise_cov
    ongoing += _FAINTEST_BRAIN * np.eye(len(ongoing))
    cov = block_diag(ongoing, np.median(learned.noise) * np.eye(added.shape[1]))
    # Strong sources add to that, but not by fields that only bad channels would see.
    root, unseen = whitener(cov)[0], _UNSEEN * internal(brain.geometry.coils)[~good]
    wanted = np.pad(learned.strong, ((0, len(unseen)), (0, 0)))
    strong = root @ explain(np.r_[fields, unseen] @ root, wanted, _LEAST_NEW)
    root = whitener(cov + gram(strong))[0]
    gains = partial(bounded_gains, least=1 / _MOST_ERROR)
    beyond = learned.strong - fields @ strong
    return Kept(
        internal.combined(root), subspace.spectrum, gains, beyond, _BLINK_WEIGHT
    )


def _between(first: FloatArray, second: FloatArray, share: float) -> FloatArray:
    """Return the covariance whose filter lies a share of the way between two others'.

    A filter is nearly linear in the precision, and far from it in the covariance.
    """
    if share in (0, 1):
        return second if share else first
    whiteners = np.r_[
        np.sqrt(1 - share) * whitener(first)[1], np.sqrt(share) * whitener(second)[1]
    ]
    return gram(np.linalg.inv(triangular_factor(whiteners)))


def _blinks(
    brain: Brain, learned: LearnedModel, others: FloatArray, eyes: FloatArray
) -> Blinks:
    """Return the step for the eyes, given the covariance of all but the brain.

    Their waveforms are Wiener estimates, for the power that they have during a blink.
    The brain counts for more than it has, as it does in the matrix, to keep its gain.
    """
    sensors, activity = (
        brain.geometry.sensors,
        np.c_[brain.leads * learned.amplitudes, learned.strong],
    )
    cov = others + _DURING_BLINK * gram(eyes) + _MOST_ERROR * gram(activity)
    whiten = whitener(cov)[1]
    rows = (1 + _DURING_BLINK) * (whiten @ eyes).T @ whiten
    to_scaled = sensors.to_scaled(sensors.good_names)
    return Blinks(np.linalg.solve(to_scaled, eyes), rows @ to_scaled)


def design_filter(
    brain: Brain,
    choose: Choice,
    band: BandCovariances,
    may_divide: bool,
    follows_eyes: bool,
) -> Solution:
    """Return a band's filter, and if it ``may_divide``, those for drifts and tones.

    If it ``follows_eyes``, a step subtracts what the matrix leaves of a blink.
    """
    learned, geometry = band.main.model, brain.geometry
    good, quiet = geometry.sensors.good, learned.without(learned.is_high)
    kept = choose(brain, quiet)
    internal = kept.internal(geometry.coils)[good]
    loud, tone = learned, band.main.lowest_tone
    if band.high is not None:
        loud = learned.also_against(band.high.model.interference)
        tone = min(tone, band.high.lowest_tone)
    drifts = [band.drift.model] if band.drift else []
    measured = np.hstack([loud.steady, *(x.interference for x in (loud, *drifts))])
    external = np.zeros((len(good), measured.shape[1]))
    external[good] = measured
    recon, unread = kept.internal(geometry.destination_coils), gram(kept.beyond)

    def against(cov: FloatArray) -> SpatialModel:
        solve = partial(
            solve_wiener, whiten=whitener(cov + unread)[1], gains=kept.gains
        )
        return SpatialModel(geometry.sensors, kept.internal, external, recon, solve)

    def error(designed_for: FloatArray, actual: FloatArray) -> float:
        """Return the error's power, for unit moments."""
        unmix = against(designed_for).solve(internal, internal[:, :0])
        errors = gram(unmix @ internal - np.eye(len(unmix))) + unmix @ actual @ unmix.T
        return float(np.vdot(internal.T @ internal, errors))

    def apart(loss: float) -> float:
        """Return from 0 to 1 how far a loss is worth a filter of its own."""
        return float(np.interp(loss / least, _ONE_FILTER_LOSS, (0, 1)))

    main, with_tones = quiet.interference_plus_noise, loud.interference_plus_noise
    least, bands, edges, tones_apart = error(main, main), [], [], 0.0
    if may_divide and tone < np.inf:
        tones_apart = apart(error(with_tones, main) - least)
    main = _between(with_tones, main, tones_apart)
    for drift in drifts:
        ratio = float(drift.power.sum() / learned.power.sum())
        # Few samples of drift show only some of the interference.
        slow = drift.interference_plus_noise / ratio + gram(learned.interference)
        slow = _between(main, slow, band.drift_apart)
        joint = (main + ratio * slow) / (1 + ratio)
        share = apart(error(joint, main) - error(main, main))
        main = _between(joint, main, share)
        if share := share and share * apart(
            ratio * (error(main, slow) - error(slow, slow))
        ):
            log(f"Drifts under {DRIFT_EDGE:g} Hz get a filter of their own")
            bands, edges = [against(_between(main, slow, share))], [DRIFT_EDGE]
    main_band = len(bands)
    eyes, steps = learned.eyes, []
    if follows_eyes and eyes.any():
        every = with_tones + sum(gram(x.interference) for x in drifts)
        steps = [_blinks(brain, learned, every, eyes[:, eyes.any(axis=0)])]
    weight = _WEIGHT_BEFORE_STEP if steps else kept.blink_weight
    bands.append(against(main + (weight - 1) * gram(eyes)))
    if tones_apart:
        bands.append(against(with_tones))
        edges.append(round(_COIL_EDGE * tone))
        log(f"Coils and other fast interference are removed only above {edges[-1]} Hz")
    return Solution(
        bands, edges, main_band if edges else None, kept.spectrum, steps=steps
    )
