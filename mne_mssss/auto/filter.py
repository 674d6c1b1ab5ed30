"""From learned covariances to the filter.

Each component there has a signal-to-disturbance ratio λ, and gets a gain.

The default keeps components far under the noise, whose shapes no recording measures.
Left to the data, they follow the sampling error of the strong patterns, so two fits of
one visit pass different sensor noise. They also follow the sensors' calibration errors,
which a forward model lacks, so fitted dipoles come out too small. The geometry
therefore sets the subspace, and the data add only what it would lose.

Every pattern that is taken out costs some brain signal, so those that occur only far
below or above the brain's frequencies are taken out only there. All bands have the
same internal patterns, which keeps the rank what it is.

It drops components until the error at the sensors is near the least, so it keeps less
information than the default, and on some arrays a plain forward model then needs
projectors. Source estimates never see what lies along a projector, so unit gain buys
nothing there. The patterns in which it would amplify noise most become projectors, and
get the best gains. That lowers the error, and so leaves room for more components.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._utils.linalg import eigh_descending, orthonormal, pseudo_inverse, svd, whitener
from .._utils.log import log
from .._utils.types import FloatArray
from ..fit.diagnostics import Contrasts, mend_forward_bias, typical_share
from ..fit.geometry import Setup, explain
from ..fit.model import SpatialModel
from ..fit.solvers import Problem, Solution
from ..forward.patterns import Patterns
from ..stream.statistics import DRIFT_EDGE
from .classification import EYES
from .covariances import BandModel, BrainModel, LearnedModel

# With a typed shrinkage, components keep half their size or are dropped. That costs
# about 0.1 dB, and spares tools that whiten the data but not the forward model, such
# as mne.fit_dipole, from taking a shrunken component for a precise zero.
MIN_GAIN = 0.5
# The signal-to-disturbance ratio from which that gain errs less than none.
BREAK_EVEN = MIN_GAIN / (2 - MIN_GAIN)
# Even at unit gain, a component 20 dB under its disturbance is not worth keeping.
MIN_RATIO = 0.01
# The default keeps this much of the information for detecting a source, and for
# telling it from its neighbour. The rest lies in many components of almost pure noise.
_INFORMATION_KEPT = (0.98, 0.95)
# Whatever its information, a component within 15 dB of its disturbance shapes the
# brain's fields, and a plain forward model would miss it.
_SHAPING_RATIO = 0.03
# Blinks follow the task, so averaging does not lower them as it lowers noise. Taken at
# three times their size they fall to under a tenth, for a little more noise.
_BLINK_WEIGHT = 9.0

Gains = Callable[[FloatArray], FloatArray]
# The share of the brain's power that is taken to be spread evenly over the sources.
EVEN_SHARE = 0.5
# A strong pattern is added as the power that would be lost of it rises between these
# multiples of the sensor noise that one component brings into the output.
LOSS_RANGE = (1.0, 4.0)
# One matrix is worth this much more error: 0.2 dB.
_ONE_FILTER_LOSS = 0.05
# A band that ends at this share of the lowest tone has its transition done before it.
_COIL_EDGE = 0.78
# Unit gains may have this much more error than the best gains: 1.8 dB.
_UNIT_GAIN_LOSS = 0.52
# Components more than 10 dB under their disturbance only add noise to single trials.
_USEFUL_RATIO = 0.1
# Unit gains amplify noise along the few fields that brain and room have in common.
_N_SPARED = 6


@dataclass(frozen=True)
class Components:
    """The mixtures of brain patterns that are uncorrelated in the disturbance too.

    Attributes
    ----------
    brain : array, shape (n_channels, n_patterns)
        A square root of the brain's covariance.
    weights : array, shape (n_patterns, n_components)
        The mixtures: orthonormal columns, the best seen first.
    rows : array, shape (n_components, n_channels)
        They give each component's waveform, with a disturbance of unit variance.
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
    """How the components pass.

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
    """Return the components, given a matrix that whitens the disturbance."""
    white = whiten @ brain
    ratios, vectors = eigh_descending(white @ white.T)
    own = slice(max(1, int(np.sum(ratios > 1e-13 * ratios[0]))))
    spectrum = np.sqrt(np.maximum(ratios, 0.0))
    weights = white.T @ vectors[:, own] / spectrum[own]
    return Components(brain, weights, vectors[:, own].T @ whiten, ratios[own], spectrum)


def shrunken_gains(ratios: FloatArray, shrinkage: float) -> FloatArray:
    """Return λ / (λ + μ), which errs least at μ = 1, but no less than one half."""
    # The floor fades out below break-even, where a moved head can put a component.
    fade = ratios / np.maximum(ratios, BREAK_EVEN * shrinkage)
    return np.maximum(ratios / (ratios + shrinkage), MIN_GAIN * fade)


def unit_gains(ratios: FloatArray, least: float) -> FloatArray:
    """Return one, except under a ratio that no kept component has at rest."""
    return np.minimum(ratios / least, 1.0)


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


def wiener_inverse(brain: FloatArray, whiten: FloatArray, gains: Gains) -> FloatArray:
    """Return (Sᵀ Q⁻¹ S)⁻¹ Sᵀ Q⁻¹ for moments of unit variance, times the gains."""
    u, s, vt = svd(whiten @ brain)
    return (vt.T * (gains(s**2) / s)) @ u.T @ whiten


ToFilter = Callable[
    [LearnedModel, Choice], tuple[SpatialModel, FloatArray, ComponentGains]
]
ModelBrain = Callable[[LearnedModel, FloatArray, Choice], BrainModel]


def as_learned(learned: LearnedModel, leads: FloatArray, choose: Choice) -> BrainModel:
    """Return the brain as it was in the recording, which errs least in its trials."""
    return BrainModel(learned.amplitudes, learned.strong)


def brain_basis(problem: Problem) -> tuple[Patterns, FloatArray]:
    """Return the lead fields as far as the chosen basis can express them."""
    setup, model, good = problem.setup, problem.model, problem.setup.sensors.good
    if problem.internal.is_whole_brain:
        return setup.sources.basis, setup.leads[good]
    patterns = model.patterns(setup.coreg.pose)[0][good]
    moments = pseudo_inverse(patterns) @ setup.leads[good]
    return model.internal.combined(moments), patterns @ moments


def solve_wiener(
    internal: FloatArray, external: FloatArray, whiten: FloatArray, gains: Gains
) -> FloatArray:
    """Return the rows for the internal moments, and then for the external ones."""
    unmix = wiener_inverse(internal, whiten, gains)
    rest = whiten - whiten @ internal @ unmix
    return np.vstack([unmix, (whiten @ external).T @ rest])


def wiener_model(
    setup: Setup,
    brain: Patterns,
    leads: FloatArray,
    learned: LearnedModel,
    choose: Choice,
    model_brain: ModelBrain = as_learned,
) -> tuple[SpatialModel, FloatArray, ComponentGains]:
    """Return the filter for learned covariances, its spectrum, and how it passes."""
    good = setup.sensors.good
    amplitudes, patterns = model_brain(learned, leads, choose)
    whiten, weighted = whitener(learned.interference_plus_noise)[1], leads * amplitudes
    components = find_components(np.c_[weighted, patterns], whiten)
    chosen = choose(components)
    broad, strong = np.split(components.weights[:, : chosen.rank], [weighted.shape[1]])
    # A strong source moves with the head as far as currents explain it.
    currents = explain(weighted, patterns, error=0.02)
    to_all = np.eye(len(good))[:, good]
    internal = brain.combined(
        amplitudes[:, np.newaxis] * (broad + currents @ strong),
        to_all @ (patterns - weighted @ currents) @ strong,
    )
    model = SpatialModel(
        setup.sensors,
        internal,
        to_all @ np.c_[learned.steady, learned.interference],
        internal(setup.coreg.destination_coils),
        partial(solve_wiener, whiten=whiten, gains=chosen.gains),
    )
    return model, components.spectrum, chosen


def stable_brain(
    learned: LearnedModel, leads: FloatArray, choose: Choice
) -> BrainModel:
    """Return an almost even brain, and the strong patterns that it would lose."""
    powers, seen = learned.amplitudes**2, np.sum(leads**2, axis=0)
    even = np.average(powers, weights=seen)
    amplitudes = np.sqrt((1 - EVEN_SHARE) * powers + EVEN_SHARE * even)
    components = find_components(
        leads * amplitudes, whitener(learned.interference_plus_noise)[1]
    )
    kept = slice(choose(components).rank)
    patterns = components.brain @ components.weights[:, kept]
    matrix = patterns / np.sqrt(components.ratios[kept]) @ components.rows[kept]
    noise = np.sum(matrix**2 * learned.noise) / patterns.shape[1]
    lost = learned.strong - matrix @ learned.strong
    losses, mixtures = np.linalg.eigh(lost.T @ lost / noise)
    weights = np.interp(losses, LOSS_RANGE, (0, 1))
    return BrainModel(amplitudes, (learned.strong @ mixtures * weights)[:, weights > 0])


def _error(
    model: SpatialModel, internal: FloatArray, interference_plus_noise: FloatArray
) -> float:
    """Return the power of the error, for moments of unit variance."""
    matrix = internal @ model.solve(internal, internal[:, :0])
    return float(
        np.sum((matrix @ internal - internal) ** 2)
        + np.sum(matrix @ interference_plus_noise * matrix)
    )


def side_filters(
    setup: Setup,
    to_filter: Callable[
        [LearnedModel], tuple[SpatialModel, FloatArray, ComponentGains]
    ],
    results: Sequence[BandModel],
    high: BandModel | None,
) -> Solution:
    """Return the filter of the main band, and those below and above it if needed.

    ``results`` has the main band's model, and the drifts' if there is one. ``high``
    has what occurs only above the brain's band.
    """
    learned, good = results[0].model, setup.sensors.good
    quiet = learned.without(learned.is_high)
    model, spectrum, chosen = to_filter(quiet)
    internal = model.patterns(setup.coreg.pose)[0][good]
    loud, tone = learned, results[0].lowest_tone
    if high is not None:
        loud = learned.also_against(high.model.interference)
        tone = min(tone, high.lowest_tone)
    drifts = [x.model for x in results[1:]]
    external = np.hstack([loud.steady, *(x.interference for x in (loud, *drifts))])

    def against(
        interference_plus_noise: FloatArray, gains: Gains = chosen.side_gains
    ) -> SpatialModel:
        solve = partial(
            solve_wiener, whiten=whitener(interference_plus_noise)[1], gains=gains
        )
        return replace(
            model, solve=solve, external=np.eye(len(good))[:, good] @ external
        )

    def error(designed_for: FloatArray, actual: FloatArray) -> float:
        return _error(against(designed_for), internal, actual)

    main, bands, edges = quiet.interference_plus_noise, [], []
    allowed = _ONE_FILTER_LOSS * (least := error(main, main))
    has_tones = (
        tone < np.inf and error(loud.interference_plus_noise, main) > least + allowed
    )
    main = main if has_tones else loud.interference_plus_noise
    for drift in drifts:
        ratio = float(drift.power.sum() / learned.power.sum())
        # Few samples of drift show only some of the interference.
        slow = (
            drift.interference_plus_noise / ratio
            + learned.interference @ learned.interference.T
        )
        joint = (main + ratio * slow) / (1 + ratio)
        if error(joint, main) < error(main, main) + allowed:
            main = joint
        elif ratio * (error(main, slow) - error(slow, slow)) > allowed:
            log(f"Drifts under {DRIFT_EDGE:g} Hz get a filter of their own")
            bands, edges = [against(slow)], [DRIFT_EDGE]
    main_band = len(bands)
    # Blinks count by how sure they are, so that no name changes the filter.
    eyes = learned.patterns * learned.posterior[EYES] * learned.is_outside
    main = main + (chosen.blink_weight - 1) * eyes @ eyes.T
    bands.append(against(main, chosen.gains))
    if has_tones:
        bands.append(against(loud.interference_plus_noise))
        edges.append(round(_COIL_EDGE * tone))
        log(f"Coils and other fast interference are removed only above {edges[-1]} Hz")
    return Solution(
        bands, spectrum=spectrum, edges=edges, main_band=main_band if edges else None
    )


def _amplified_noise(
    patterns: FloatArray, rows: FloatArray, ratios: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return where unit gains err more than the best, outside the filter's rows.

    The results are orthonormal patterns, the worst first, and the power along each.
    """
    span = orthonormal(rows.T)
    outside = patterns - span @ (span.T @ patterns)
    directions, sizes, _ = svd(outside / np.sqrt(ratios * (1 + ratios)))
    return directions, sizes**2


def _whole(components: Components, rank: int) -> ComponentGains:
    gains = partial(unit_gains, least=unit_gain_limit(components, rank))
    # Unit gain on a pattern that drifts bury would let them all through.
    return ComponentGains(rank, gains, partial(unit_gains, least=1.0))


def choose_clean(components: Components, spared: int = 0) -> ComponentGains:
    """Keep as many components as can pass whole, for a bounded rise of the error.

    One of power p errs by p if it is dropped, by p / λ if it passes whole, and by
    p / (1 + λ) at best. Along ``spared`` patterns unit gains are not needed.
    """
    patterns, ratios = components.brain @ components.weights, components.ratios
    powers, total = np.sum(patterns**2, axis=0), np.sum(components.brain**2)
    wiener_gains = ratios / (1 + ratios) * (ratios > MIN_RATIO)
    allowed = (1 + _UNIT_GAIN_LOSS) * (total - powers @ wiener_gains)
    errors = total - np.cumsum(powers * (1 - 1 / ratios))
    for count in range(components.count_above(_USEFUL_RATIO), 1, -1):
        own, saved = slice(count), 0.0
        if spared:
            rows = components.rows[own]
            saved = _amplified_noise(patterns[:, own], rows, ratios[own])[1][
                :spared
            ].sum()
        if ratios[count - 1] > 1 or errors[count - 1] - saved < allowed:
            return _whole(components, count)
    return _whole(components, 1)


def _main(solution: Solution) -> SpatialModel:
    return solution.bands[solution.main_band or 0]


def _spared(setup: Setup, solution: Solution) -> tuple[Solution, FloatArray]:
    """Return the solution with its noisiest patterns shrunk, and those in SI units."""
    assert solution.spectrum is not None
    model, good = _main(solution), setup.sensors.good
    ratios = solution.spectrum[: model.recon.shape[1]] ** 2
    # The rows are those of the head at its destination, as forward models have it.
    rows = np.zeros(model.recon.T.shape)
    rows[:, good] = model.solve(model.recon[good], model.external[good, :0])
    along = _amplified_noise(model.recon, rows, ratios)[0][:, :_N_SPARED]
    recon = model.recon - along @ (along.T @ model.recon) / (1 + ratios)
    bands = [replace(band, recon=recon) for band in solution.bands]
    projectors = (along / setup.sensors.scale[:, np.newaxis])[
        ~setup.sensors.is_reference
    ]
    return replace(solution, bands=bands), orthonormal(projectors)


def with_projectors(setup: Setup, solve: Callable[[Choice], Solution]) -> Solution:
    """Return the solution with the projectors that it needs, if any."""
    solution = solve(choose_clean)
    bias = mend_forward_bias(setup, _main(solution))
    if bias.projectors is not None:
        choose = partial(choose_clean, spared=_N_SPARED)
        wider, first = _spared(setup, solve(choose))
        trial = mend_forward_bias(setup, _main(wider), first)
        if trial.is_as_good_as(bias):
            solution, bias = wider, trial
    bias.report()
    return replace(solution, projectors=bias.projectors)
