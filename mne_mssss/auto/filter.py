"""From learned covariances to the filter.

This is Foster's inverse, in coordinates where the components of the brain signal are
uncorrelated in interference plus noise too. Each has a signal-to-noise ratio λ, in
which interference counts as noise, and gets a gain.

Removing a pattern costs some brain signal, so one that occurs only in drifts or high
tones is removed only there. Those bands share the main band's patterns, and its rank.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._utils.linalg import eigh_descending, whitener
from .._utils.log import log
from .._utils.types import FloatArray
from ..data.statistics import DRIFT_EDGE
from ..fit.diagnostics import Contrasts, typical_share
from ..fit.geometry import Geometry
from ..fit.solvers import Solution
from ..forward.patterns import Patterns, explain
from ..spatial.inverses import (
    BREAK_EVEN,
    Gains,
    shrunken_gains,
    solve_wiener,
    unit_gains,
)
from ..spatial.model import SpatialModel
from .classification import EYES
from .covariances import BandCovariances, LearnedModel

# Even at unit gain, a component with λ under −20 dB is not worth keeping.
MIN_RATIO = 0.01
# The default keeps this much of the information for detecting a source, and for
# telling it from its neighbour. The rest lies in many components of almost pure noise.
_INFORMATION_KEPT = (0.98, 0.95)
# Whatever its information, a component with λ over −15 dB shapes the brain's
# fields, and an uncorrected forward model would miss it.
_SHAPING_RATIO = 0.03
# Blinks follow the task, so averaging does not lower them as it lowers noise. Designed
# for three times their size, a filter leaves under a tenth, and a little more noise.
_BLINK_WEIGHT = 9.0

# The share of the brain's power that is taken to be spread evenly over the sources.
EVEN_SHARE = 0.5
# A strong pattern is added as the power that would be lost of it rises between these
# multiples of the sensor noise that one component brings into the output.
LOSS_RANGE = (1.0, 4.0)
# One matrix is worth this much more error: 0.2 dB.
_ONE_FILTER_LOSS = 0.05
# A band that ends at this share of the lowest tone has its transition done before it.
_COIL_EDGE = 0.78


@dataclass(frozen=True)
class Components:
    """The mixtures of brain patterns that interference plus noise leaves uncorrelated.

    Attributes
    ----------
    brain : array, shape (n_channels, n_patterns)
        A square root of the brain's covariance.
    weights : array, shape (n_patterns, n_components)
        The mixtures: orthonormal columns, the best seen first.
    rows : array, shape (n_components, n_channels)
        They give each component's waveform, with unit interference plus noise.
    ratios : array, shape (n_components,)
        λ.
    spectrum : array, shape (n_channels,)
        All singular values of the whitened brain.
    """

    brain: FloatArray
    weights: FloatArray
    rows: FloatArray
    ratios: FloatArray
    spectrum: FloatArray

    def count_above(self, ratio: float) -> int:
        """Return how many have a larger λ, but at least one."""
        return max(1, int(np.sum(self.ratios > ratio)))


class ComponentGains(NamedTuple):
    """How many components are kept, and their gains.

    Attributes
    ----------
    rank : int
        The first this many are kept.
    gains, side_gains : callable
        From λ to the gain, in the main band, and below or above it.
    blink_weight : float
        The main band is solved as if the eyes had this many times their power.
    """

    rank: int
    gains: Gains
    side_gains: Gains
    blink_weight: float = 1.0


Choice = Callable[[Components], ComponentGains]


def find_components(brain: FloatArray, whiten: FloatArray) -> Components:
    """Return the components, given a whitener of interference plus noise."""
    white = whiten @ brain
    ratios, vectors = eigh_descending(white @ white.T)
    own = slice(max(1, int(np.sum(ratios > 1e-13 * ratios[0]))))
    spectrum = np.sqrt(np.maximum(ratios, 0.0))
    weights = white.T @ vectors[:, own] / spectrum[own]
    return Components(brain, weights, vectors[:, own].T @ whiten, ratios[own], spectrum)


def unit_gain_limit(components: Components, rank: int) -> float:
    """Return a λ that is well under those of the first components."""
    return float(min(components.ratios[rank - 1], 1) / 2)


def choose_shrunken(components: Components, shrinkage: float) -> ComponentGains:
    """Keep the components that lower the error of single trials."""
    rank = components.count_above(max(BREAK_EVEN * shrinkage, MIN_RATIO))
    gains = partial(shrunken_gains, shrinkage=shrinkage)
    return ComponentGains(rank, gains, gains)


def choose_informative(components: Components, contrasts: Contrasts) -> ComponentGains:
    """Keep the fewest components that hold the information, at unit gain.

    The data have the variance 1 + λ along a row r, so a contrast g has
    d′² = Σ (r · g)² / (1 + λ).
    """
    rank = components.count_above(_SHAPING_RATIO)
    for fields, wanted in zip(contrasts, _INFORMATION_KEPT, strict=True):
        each = (components.rows @ fields) ** 2 / (1 + components.ratios[:, np.newaxis])
        kept = np.cumsum(each, axis=0)
        rank = max(rank, 1 + int(np.argmax(typical_share(kept, kept[-1]) >= wanted)))
    least = unit_gain_limit(components, rank)
    gains, side_gains = (
        partial(unit_gains, least=x) for x in (least / _BLINK_WEIGHT, least)
    )
    return ComponentGains(rank, gains, side_gains, _BLINK_WEIGHT)


def stable_brain(
    learned: LearnedModel, whiten: FloatArray, leads: FloatArray, choose: Choice
) -> tuple[FloatArray, FloatArray]:
    """Return almost even source amplitudes, and the strong patterns that they miss.

    The default keeps components far under the noise, whose shapes no recording
    measures. Left to the data, they would follow its sampling error, so that two fits
    of one visit pass different noise, and its calibration errors, which make fitted
    dipoles too small. So the geometry sets the output subspace.
    """
    powers, seen = learned.amplitudes**2, np.sum(leads**2, axis=0)
    even = np.average(powers, weights=seen)
    amplitudes = np.sqrt((1 - EVEN_SHARE) * powers + EVEN_SHARE * even)
    components = find_components(leads * amplitudes, whiten)
    kept = slice(choose(components).rank)
    patterns = components.brain @ components.weights[:, kept]
    matrix = patterns / np.sqrt(components.ratios[kept]) @ components.rows[kept]
    noise = np.sum(matrix**2 * learned.noise) / patterns.shape[1]
    lost = learned.strong - matrix @ learned.strong
    losses, mixtures = np.linalg.eigh(lost.T @ lost / noise)
    weights = np.interp(losses, LOSS_RANGE, (0, 1))
    return amplitudes, (learned.strong @ mixtures * weights)[:, weights > 0]


@dataclass(frozen=True)
class FilterDesign:
    """What the filters of all bands are made from, beside each band's covariances.

    Attributes
    ----------
    brain : Patterns
        The lead fields, as far as the chosen basis can express them.
    leads : array, shape (n_good, 3 * n_sources)
        The same, as the good channels see them.
    choose : callable
        From the components of a band to their number and their gains.
    is_stable : bool
        Whether the geometry sets the output subspace; see `stable_brain`.
    """

    geometry: Geometry
    brain: Patterns
    leads: FloatArray
    choose: Choice
    is_stable: bool

    def model(
        self, learned: LearnedModel
    ) -> tuple[SpatialModel, FloatArray, ComponentGains]:
        """Return the filter for some covariances, its spectrum, and its gains."""
        geometry, whiten = self.geometry, whitener(learned.interference_plus_noise)[1]
        amplitudes, patterns = learned.amplitudes, learned.strong
        if self.is_stable:
            amplitudes, patterns = stable_brain(
                learned, whiten, self.leads, self.choose
            )
        weighted = self.leads * amplitudes
        components = find_components(np.c_[weighted, patterns], whiten)
        chosen = self.choose(components)
        weights = components.weights[:, : chosen.rank]
        broad, strong = np.split(weights, [weighted.shape[1]])
        # A strong source moves with the head as far as currents explain it.
        currents = explain(weighted, patterns)
        to_all = np.eye(len(geometry.sensors.good))[:, geometry.sensors.good]
        internal = self.brain.combined(
            amplitudes[:, np.newaxis] * (broad + currents @ strong),
            to_all @ (patterns - weighted @ currents) @ strong,
        )
        external = to_all @ np.c_[learned.steady, learned.interference]
        recon = internal(geometry.destination_coils)
        model = SpatialModel(geometry.sensors, internal, external, recon)
        return model, components.spectrum, chosen


def _error(model: SpatialModel, internal: FloatArray, cov: FloatArray) -> float:
    """Return the error's power, for unit moments and some interference plus noise."""
    matrix = internal @ model.solve(internal, internal[:, :0])
    distortion = np.sum((matrix @ internal - internal) ** 2)
    return float(distortion + np.sum(matrix @ cov * matrix))


def design_filter(
    design: FilterDesign, band: BandCovariances, may_divide: bool
) -> Solution:
    """Return a band's filter, and if it ``may_divide``, those for drifts and tones."""
    learned = band.main.model
    geometry = design.geometry
    good = design.geometry.sensors.good
    quiet = learned.without(learned.is_high)
    model, spectrum, chosen = design.model(quiet)
    internal = model.patterns(geometry.pose)[0][good]
    loud, tone = learned, band.main.lowest_tone
    if band.high is not None:
        loud = learned.also_against(band.high.model.interference)
        tone = min(tone, band.high.lowest_tone)
    drifts = [band.drift.model] if band.drift else []
    external = np.hstack([loud.steady, *(x.interference for x in (loud, *drifts))])
    model = replace(model, external=np.eye(len(good))[:, good] @ external)

    def against(cov: FloatArray, gains: Gains = chosen.side_gains) -> SpatialModel:
        return replace(
            model, solve=partial(solve_wiener, whiten=whitener(cov)[1], gains=gains)
        )

    def error(designed_for: FloatArray, actual: FloatArray) -> float:
        return _error(against(designed_for), internal, actual)

    main, with_tones = quiet.interference_plus_noise, loud.interference_plus_noise
    allowed, bands, edges = _ONE_FILTER_LOSS * (least := error(main, main)), [], []
    has_tones = may_divide and tone < np.inf
    has_tones = has_tones and error(with_tones, main) > least + allowed
    main = main if has_tones else with_tones
    for drift in drifts:
        ratio = float(drift.power.sum() / learned.power.sum())
        # Few samples of drift show only some of the interference.
        slow = drift.interference_plus_noise / ratio
        slow += learned.interference @ learned.interference.T
        joint = (main + ratio * slow) / (1 + ratio)
        if error(joint, main) < error(main, main) + allowed:
            main = joint
        elif ratio * (error(main, slow) - error(slow, slow)) > allowed:
            log(f"Drifts under {DRIFT_EDGE:g} Hz get a filter of their own")
            bands, edges = [against(slow)], [DRIFT_EDGE]
    main_band = len(bands)
    # Blinks count by their posterior probability, so that no label changes the filter.
    eyes = learned.patterns * learned.posterior[EYES] * learned.is_outside
    with_blinks = main + (chosen.blink_weight - 1) * eyes @ eyes.T
    bands.append(against(with_blinks, chosen.gains))
    if has_tones:
        bands.append(against(with_tones))
        edges.append(round(_COIL_EDGE * tone))
        log(f"Coils and other fast interference are removed only above {edges[-1]} Hz")
    return Solution(bands, edges, main_band if edges else None, spectrum)
