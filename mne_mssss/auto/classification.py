"""Dividing the strong patterns among the kinds of source; doc/auto.rst has the model.

A class is a kind of source, a calibration error and a power s. Under it a pattern a is
Gaussian with the covariance s K + Σ₀ / n_samples, where K is the shape of that kind's
fields and the rest is sampling error. Its cost is −2 log p(a) / n_channels, the
negative log-likelihood, plus prior penalties for the pattern's size and spectrum.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .._utils.linalg import eigh_descending, gram, product, ramp, whitened
from .._utils.threads import map_work
from .._utils.types import BoolArray, FloatArray
from ..data.statistics import Excess, TimeScales
from ..forward.patterns import MODEL_ERROR
from .assignment import Assignment, assign
from .localisation import LOCAL_ERROR, localise, source_covariance
from .prior import (
    MANY_CHANNELS,
    Background,
    SourcePrior,
    leading_axes,
    source_set,
    unit_trace,
)

BRAIN, FAR, NEAR, EYES, SENSORS = KINDS = range(5)

# Prior penalties, added to the negative log-likelihood per channel, which is typically
# 2 to 4 higher in a wrong class. The brain's are for a muscle's (EMG) spectrum, and
# for a pattern that the empty room has too.
EMG_PENALTY, ROOM_PENALTY = 1.0, 2.0
# For a waveform that an EOG or an ECG has too. It is small, since an EOG sees the
# cortex.
ELECTRODE_PENALTY = 0.5
# For an EMG spectrum within a brain source whose own spectrum is different.
MIXING_PENALTY = 10.0
# For each factor e in power beyond that of ongoing activity, up to five factors.
SIZE_PENALTY, _SIZE_RANGE = 0.12, 5.0
# For each further factor e over 70 Hz: head-position coils are that loud, cortex not.
HIGH_PENALTY, _HIGH_FROM = 1.0, 3.0
# For each of the first three such factors, if it also has this many times more drift
# than other activity. Even deep sleep stays well under that ratio.
DRIFT_PENALTY, _DRIFT_RANGE, DRIFT_RATIO = 0.5, 3.0, 10.0
# For a near source no stronger than ongoing activity, which has many patterns that
# could be mistaken for one. It falls to zero over this many factors e in power.
NEAR_PENALTY, _NEAR_RANGE = 1.0, 3.0
# Of the eyes: negative if the waveform is slow. The cortex above the eyes has almost
# their field, so with twice this value a lesion's slow waves would be removed too.
EYE_PENALTY = 1.0
# Blinks are as strong as ongoing activity, or within so many factors e of it.
_BLINK_RANGE = 2.0
# For noise that consecutive channels share. Their sensors are often neighbours too.
WIRING_PENALTY, _WIRING_ERRORS = 0.2, (0.1, 0.4)
# Any smooth field then looks a little like it. But such noise comes in many patterns,
# so the class bears this further penalty until between so many are surely its own.
_UNPROVEN_PENALTY, _PROVEN_FROM = 1.0, (1.0, 2.0)
_SURE_LOG_ODDS = (1.0, 3.0)
# A class that costs this much more than another is e times less probable. That counts
# a pattern as 20 independent channels, since the model is not exact enough for more.
TEMPERATURE = 0.1
# Relative errors of a pattern: of a calibrated array, and of a loose cap or a poor head
# model. Sensors of unlike bandwidth bend far fields more.
_ERRORS, _FAR_ERROR = (MODEL_ERROR, 0.1), 0.3
# No pattern of ongoing activity has more than this share of its power.
_USUAL_SHARE = 0.2
# The classes' powers rise by this factor, from as many times one sensor's noise.
_POWER_STEP = 4.0
# Patterns from these shares of the brain's power on are localised together. The
# stronger they are, the more exact a shape they need.
LOCATED_SHARES = (0.02, 3.0, 100.0)
# The probability of being brain from which a component counts as kept.
KEPT_FROM = 0.25
# The probabilities of being brain between which a pattern goes from R to B. They lie
# under one half, so that an uncertain pattern is kept.
UNCERTAIN_RANGE = (0.2, 0.3)
_N_SWEEPS = 4
_LARGEST_MOMENT = 1e-6  # A m rms, of a large seizure


class SpectralEvidence(NamedTuple):
    """Quadratic forms F, where vᵀ F v is a share of the waveform of a mixture v.

    Attributes
    ----------
    slow : array, shape (n_patterns, n_patterns)
        One where it lies mostly under 10 Hz, as that of blinks does.
    high : array, shape (n_patterns, n_patterns)
        One where nearly all of it lies over 70 Hz, as that of head-position coils does.
    emg : array, shape (n_patterns, n_patterns)
        One where it lies mostly over 30 Hz and is broadband, as that of muscles is.
    drifting : array, shape (n_patterns, n_patterns)
        One where it drifts far more than it varies otherwise, as when sensors move.
    in_electrodes : array, shape (n_patterns, n_patterns)
        One where an EOG or an ECG channel explains most of it.
    bands : array, shape (n_bands, n_patterns, n_patterns)
        In each frequency band.
    """

    slow: FloatArray
    high: FloatArray
    emg: FloatArray
    drifting: FloatArray
    in_electrodes: FloatArray
    bands: FloatArray


def _emg_form(bands: FloatArray, excess: Excess, scales: TimeScales) -> FloatArray:
    """Return the form of a muscle's spectrum, from those of the bands over 30 Hz."""
    over, unit = bands.sum(axis=0), np.eye(bands.shape[1])
    white = scales.counts[-len(bands) :].sum() / max(scales.counts.sum(), 1)
    # The share over 30 Hz depends on the low-pass, so a typical pattern sets the level.
    typical = min(np.quantile(np.linalg.eigvalsh(over), 0.6), 0.75 * white)
    form = ramp((over - typical * unit) / (1 - typical), 0.25, 0.5)
    # A gamma rhythm is as fast, but does not reach from under 70 to over 90 Hz.
    # Most directions hold sensor noise, which shows what a flat spectrum has in each.
    rows = excess.unmix[:: 1 + len(excess.unmix) // MANY_CHANNELS].copy()
    flat = np.median(
        [np.sum(product(rows, x) * rows, axis=1) for x in scales.bands[-len(bands) :]],
        axis=1,
    )
    for band in (-1, 1):
        if flat[band] > 0.05 * flat.sum() > 0:
            present = ramp(bands[band] * flat.sum() / flat[band], 0.2, 0.5)
            form = present @ form @ present
    return form


def spectral_evidence(
    excess: Excess, scales: TimeScales | None, with_drift: float, electrodes: FloatArray
) -> SpectralEvidence:
    """Return what is known of the waveforms, which without ``scales`` is nothing.

    The patterns were found in a covariance that has the share ``with_drift`` of its
    drifts. ``electrodes`` are the fields that go with those of an EOG or an ECG.
    """
    unmix = excess.weigh(excess.patterns).T
    unit = np.eye(len(unmix))
    if scales is None or not len(unmix):
        none = 0 * unit
        return SpectralEvidence(unit / 2, none, none, none, none, unit[np.newaxis])
    drift = unmix @ scales.drift.cov @ unmix.T
    bands = np.r_[[with_drift * drift], unmix @ scales.bands @ unmix.T]
    values, vectors = np.linalg.eigh(bands.sum(axis=0))
    # A pattern of almost no weight has no waveform, and must not be magnified.
    scale = (vectors / np.sqrt(np.maximum(values, 0.01))) @ vectors.T
    bands = scale @ bands @ scale
    slow, high = bands[:3].sum(axis=0), bands[-2:].sum(axis=0)
    return SpectralEvidence(
        slow=ramp(slow, 0.5, 0.75),
        high=ramp(high, 0.8, 0.95),
        emg=_emg_form(bands[-4:], excess, scales),
        drifting=ramp(scale @ drift @ scale, DRIFT_RATIO, 3 * DRIFT_RATIO),
        in_electrodes=ramp(gram(scale @ unmix @ electrodes), 0.2, 0.6),
        bands=bands,
    )


class Shape(NamedTuple):
    """The covariance of one kind's fields, and the relative errors they may have.

    ``penalty`` is added to the cost of each of its classes.
    """

    kind: int
    cov: FloatArray
    errors: Sequence[float]
    penalty: float = 0.0


def prior_penalties(
    kind: int,
    sizes: FloatArray,
    evidence: SpectralEvidence,
    in_room: FloatArray,
    blinks: FloatArray,
) -> list[FloatArray]:
    """Return the prior penalty of each variant of a kind, as quadratic forms.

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
    penalties : list of array, shape (n_powers, n_patterns, n_patterns)
    """
    unit, sizes = np.eye(len(in_room)), sizes[:, np.newaxis, np.newaxis]
    if kind == BRAIN:
        common = SIZE_PENALTY * np.clip(sizes, 0, _SIZE_RANGE) * unit
        common += ROOM_PENALTY * in_room + ELECTRODE_PENALTY * evidence.in_electrodes
        common += HIGH_PENALTY * np.maximum(sizes - _HIGH_FROM, 0) * evidence.high
        common += DRIFT_PENALTY * np.clip(sizes, 0, _DRIFT_RANGE) * evidence.drifting
        # Cortex may have a muscle's spectrum, but the rest of it holds none of that. In
        # one class, a little of a muscle would be mixed into many brain patterns.
        emg = evidence.emg
        unmixed = EMG_PENALTY * emg + MIXING_PENALTY * ramp(emg, 0.5, 1)
        return [common + unmixed, common + EMG_PENALTY * unit]
    if kind == NEAR:
        is_ongoing = np.clip(1 - sizes / _NEAR_RANGE, 0, 1)
        return [NEAR_PENALTY * is_ongoing * (unit - evidence.emg)]
    blinks = blinks * np.clip(1 + sizes / _BLINK_RANGE, 0, 1)
    return [(kind == EYES) * EYE_PENALTY * (unit - 2 * blinks)]


def blink_forms(
    excess: Excess, evidence: SpectralEvidence, powers: FloatArray
) -> FloatArray:
    """Return the form of being slow, and about as strong as each power or stronger.

    The errors of a far stronger class cover any pattern, and its likelihood hardly
    depends on the eyes' few fields. Slowness alone would give it every drift.
    """
    sizes = gram(excess.patterns.T)
    reached = np.array([ramp(sizes / power, 0.03, 0.12) for power in powers])
    return reached @ evidence.slow @ reached


def with_calibration_error(cov: FloatArray, error: float) -> FloatArray:
    """Return a covariance at unit trace, with a relative error on every channel.

    Half of it follows each channel's own signal. The rest is the same on all, since
    a gradiometer leaks the uniform field about as much as a magnetometer misreads it.
    """
    cov = unit_trace(cov)
    np.fill_diagonal(cov, np.diag(cov) + error**2 * (np.diag(cov) + 1 / len(cov)) / 2)
    return cov


def episode_shapes(prior: SourcePrior) -> FloatArray:
    """Return the covariances of the brain's fields and of others', in SI units."""
    outside = prior.passing_cov + prior.remote_cov + 0.1 * prior.near_cov
    # The brain's has the size of the strongest activity that there can be.
    strongest = np.quantile(np.sum(prior.leads**2, axis=0), 0.9) * _LARGEST_MOMENT**2
    shapes = (
        strongest * with_calibration_error(prior.brain_cov, LOCAL_ERROR),
        with_calibration_error(outside, MODEL_ERROR),
    )
    scale = prior.geometry.sensors.good_scale
    return (np.array(shapes) / np.outer(scale, scale)).astype(np.float32)


class Space:
    """Whitened coordinates that hold the strong patterns and the shapes' main axes.

    On a large array the others are left out: every shape is nearly flat in them.
    """

    def __init__(self, excess: Excess, prior: SourcePrior) -> None:
        self.excess, self.axes = excess, None
        self.patterns = excess.whiten @ excess.patterns
        if len(excess.whiten) > MANY_CHANNELS:
            shapes = prior.brain_cov, prior.near_cov, prior.remote_cov, prior.wiring_cov
            cov = whitened(sum(map(unit_trace, shapes), prior.far_cov), excess.whiten)
            count = MANY_CHANNELS - self.patterns.shape[1]
            self.axes = leading_axes(cov, self.patterns, count)
            self._rows = product(self.axes.T, excess.whiten)
            self._precision = gram(excess.whiten.T)
            self.patterns = self.axes.T @ self.patterns

    def diagonalise(self, cov: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the variances, first along the axes and then along those left out."""
        if self.axes is None:
            return np.linalg.eigh(whitened(cov, self.excess.whiten))
        values, axes = np.linalg.eigh(self._rows @ cov @ self._rows.T)
        count = len(cov) - len(axes)
        rest = (np.vdot(self._precision, cov) - values.sum()) / count
        return np.r_[values, np.full(count, rest)], axes

    def at_channels(self, white: FloatArray) -> FloatArray:
        """Return patterns that are given in these coordinates."""
        white = white if self.axes is None else self.axes @ white
        return np.asarray(solve_triangular(self.excess.whiten, white, lower=True))


class Family:
    """The classes of one shape and error, in axes where K and Σ₀ are both diagonal."""

    def __init__(self, shape: Shape, error: float, space: Space) -> None:
        values, self._axes = space.diagonalise(with_calibration_error(shape.cov, error))
        self.kind, self._values = shape.kind, np.maximum(values, 0)
        self._patterns, self._doubt = self._axes.T @ space.patterns, shape.penalty
        self._chance = 1 / space.excess.n_independent_strong

    def negative_log_likelihood(self, powers: FloatArray) -> FloatArray:
        """Return it for each power, as a quadratic form on mixtures of the excess."""
        variances = np.outer(powers, self._values) + self._chance
        rank, count = self._patterns.shape
        forms = (self._patterns.T / variances[:, np.newaxis, :rank]) @ self._patterns
        volumes = np.log(variances).mean(axis=1) + self._doubt
        return forms / len(self._values) + np.multiply.outer(volumes, np.eye(count))

    def expected(
        self, powers: FloatArray, shares: FloatArray, others: FloatArray
    ) -> FloatArray:
        """Return the posterior mean of the whitened patterns, times their shares.

        Chance mixes into them some of the background, and of the strong sources onto
        which ``others`` projects.
        """
        own = np.outer(powers, self._values[: len(self._axes)])[:, :, np.newaxis]
        mixed = self._patterns @ others
        weighted = (mixed / (own + self._chance)).transpose(0, 2, 1)
        precision = weighted @ mixed + np.eye(len(others)) / self._chance
        parts = self._patterns @ shares
        parts -= mixed @ np.linalg.solve(precision, weighted @ parts)
        return self._axes @ np.sum(parts * own / (own + self._chance), axis=0)


class Classification(NamedTuple):
    """The strong patterns E, divided among the kinds of source.

    Attributes
    ----------
    patterns : array, shape (n_channels, n_patterns)
        Its posterior mean, without what chance has mixed in.
    shares : array, shape (n_kinds, n_patterns, n_patterns)
        Kind k has the covariance E shares[k] Eᵀ.
    sizes, in_room : array, shape (n_patterns, n_patterns)
        Quadratic forms of the log power, and of the share that the empty room has.
    """

    patterns: FloatArray
    shares: FloatArray
    sizes: FloatArray
    in_room: FloatArray


def broad_shapes(prior: SourcePrior, background: Background) -> dict[str, Shape]:
    """Return the shapes of sources that may be anywhere within their region."""
    brain = prior.brain_cov + unit_trace(background.brain)
    eyes = prior.eyes + 0.005 * prior.remote_cov  # the orbit is no sphere
    shapes = {
        "brain": Shape(BRAIN, brain, _ERRORS),
        "sensors": Shape(SENSORS, np.diag(background.noise), [1.0]),
        "body": Shape(NEAR, prior.remote_cov, [MODEL_ERROR]),
        "eyes": Shape(EYES, eyes, [0.05]),
        "room": Shape(FAR, prior.far_cov, (*_ERRORS, _FAR_ERROR)),
    }
    return {name: shape for name, shape in shapes.items() if shape.cov.any()}


def _focal_shapes(
    prior: SourcePrior,
    background: Background,
    shares: FloatArray,
    known: FloatArray,
    typical: FloatArray,
) -> Iterator[Shape]:
    """Localise all but the room; yield the sources' shapes, inside and outside."""
    excess, total = background.excess.patterns, float(np.trace(background.brain))
    far = np.c_[excess @ ramp(shares[FAR], 0.3, 0.9), known]
    values, vectors = np.linalg.eigh(shares[FAR])
    local = excess @ vectors * np.sqrt(np.interp(values, (0.1, 0.9), (1, 0)))
    powers, axes = eigh_descending(local.T @ local)
    local = local @ axes
    sets = source_set(prior.leads.copy(), prior.positions), prior.cortex, prior.near
    ends = np.cumsum([len(x.positions) for x in sets])
    allowed = np.ones(ends[-1])
    for least in total * np.array(LOCATED_SHARES):
        weights = np.interp(powers / least, (0.5, 2), (0, 1))
        if not weights.any():
            return
        # The weakest of them may hold about a tenth of the far fields' power.
        nuisance, used = far * np.sqrt(0.1 / least), weights > 0
        found, allowed = localise(
            sets, allowed, local[:, used], weights[used], nuisance
        )
        parts = np.split(found / found.sum(), ends[:-1])
        deep, crowns, near = map(source_covariance, sets, parts)
        for kind, cov, broad in (
            (BRAIN, deep + crowns, unit_trace(typical)),
            (NEAR, near, prior.near_cov),
        ):
            cov += 1e-3 * (np.trace(cov) + 0.01) * broad  # those found are never all
            yield Shape(kind, cov, _ERRORS, -np.log(weights.max()))  # no sudden start


def _wiring_doubt(costs: Sequence[FloatArray], multiplier: FloatArray) -> float:
    """Return from 0 to 1 how far the wiring's classes lack patterns of their own.

    ``multiplier`` is that of the assignment without them.
    """
    log_odds = np.linalg.eigvalsh(multiplier - np.array(costs)) / TEMPERATURE
    count = np.interp(log_odds, _SURE_LOG_ODDS, (0, 1)).sum(axis=1).max()
    return float(np.interp(count, _PROVEN_FROM, (1, 0)))


def classify(
    background: Background,
    prior: SourcePrior,
    known: FloatArray,
    room: FloatArray,
    evidence: SpectralEvidence,
) -> Classification:
    """Classify the excess, first by broad shapes and then by where its sources are."""
    excess = background.excess
    seen = room.T @ excess.weigh(excess.patterns)
    in_room = ramp(seen.T @ seen, 0.2, 0.8)
    if not excess.patterns.size:
        return Classification(
            excess.patterns, np.zeros((len(KINDS), 0, 0)), *[in_room] * 2
        )
    least = _POWER_STEP * np.median(background.noise)
    reach = np.log(max(np.linalg.norm(excess.patterns, 2) ** 2 / least, 1))
    powers = least * _POWER_STEP ** np.arange(reach / np.log(_POWER_STEP) + 1.5)
    sizes = np.log(powers / (_USUAL_SHARE * np.trace(background.brain)))
    blinks = blink_forms(excess, evidence, powers)
    space = Space(excess, prior)
    families: list[Family] = []
    costs: list[FloatArray] = []

    def classes(shapes: list[Shape]) -> tuple[list[Family], list[FloatArray]]:
        pairs = [(shape, error) for shape in shapes for error in shape.errors]
        owners, forms = [], list[FloatArray]()
        for family in map_work(lambda x: Family(*x, space), pairs, "Comparing shapes"):
            own = family.negative_log_likelihood(powers)
            for penalty in prior_penalties(
                family.kind, sizes, evidence, in_room, blinks
            ):
                owners.append(family)
                forms.extend(own + penalty)
        return owners, forms

    def assign_with(
        owners: list[Family], forms: list[FloatArray], multiplier: FloatArray | None
    ) -> Assignment:
        families.extend(owners)
        costs.extend(forms)
        return assign(costs, TEMPERATURE, multiplier)

    def by_kind(found: Assignment) -> FloatArray:
        kinds = np.array([x.kind for x in families])[found.classes // len(powers)]
        return np.array([found.shares[kinds == kind].sum(axis=0) for kind in KINDS])

    broad = broad_shapes(prior, background)
    found = assign_with(*classes(list(broad.values())), None)
    wiring = Shape(SENSORS, prior.wiring_cov, _WIRING_ERRORS, WIRING_PENALTY)
    owners, forms = classes([wiring])
    if (doubt := _wiring_doubt(forms, found.multiplier)) < 1:
        penalty = doubt * _UNPROVEN_PENALTY * np.eye(len(in_room))
        found = assign_with(owners, [x + penalty for x in forms], found.multiplier)
    if focal := list(
        _focal_shapes(prior, background, by_kind(found), known, broad["brain"].cov)
    ):
        found = assign_with(*classes(focal), found.multiplier)
    costs.clear()
    shares, (owner, size) = by_kind(found), np.divmod(found.classes, len(powers))
    inside = ramp(shares[BRAIN], 0.1, 0.9)
    outside = np.eye(len(inside)) - inside
    # The room's vaguest class cannot correct its terms that cross over to the brain, so
    # a seizure would stay mixed into the room. Those terms sum to zero over the classes
    # if the two sides have no direction in common, and are then left out.
    brain, other = ramp(shares[BRAIN], 0.5, 0.9), ramp(-shares[BRAIN], -0.5, -0.1)
    far = other @ ramp(shares[FAR], 0.1, 0.9) @ other
    white = np.zeros(space.patterns.shape)
    for k in np.unique(owner):
        family, own = families[k], found.shares[at := owner == k]
        own -= brain @ own @ far + far @ own @ brain
        others = outside if family.kind == BRAIN else inside
        white += family.expected(powers[size[at]], own, others)
    size_form = np.tensordot(sizes[size], found.shares, 1)
    return Classification(space.at_channels(white), shares, size_form, in_room)


def common_axes(forms: FloatArray) -> FloatArray:
    """Return the rotation that makes symmetric matrices most nearly diagonal.

    This is Jacobi's method (Cardoso and Souloumiac, 1996), on many pairs at once.
    """
    n = forms.shape[1]
    weights = np.sqrt(1.0 + np.arange(len(forms)))
    axes = np.linalg.eigh(np.tensordot(weights, forms, 1))[1]
    forms, index = axes.T @ forms @ axes, np.arange(n)
    for offset in np.tile(index, _N_SWEEPS):
        i = np.flatnonzero(index < (offset - index) % n)
        j = (offset - i) % n
        apart, mixed = forms[:, i, i] - forms[:, j, j], 2 * forms[:, i, j]
        angles = (
            np.arctan2(2 * np.sum(apart * mixed, 0), np.sum(apart**2 - mixed**2, 0)) / 4
        )
        turn = np.eye(n)
        turn[i, i] = turn[j, j] = np.cos(angles)
        turn[j, i], turn[i, j] = np.sin(angles), -np.sin(angles)
        forms, axes = turn.T @ forms @ turn, axes @ turn
    return axes


def split_excess(
    found: Classification, evidence: SpectralEvidence
) -> tuple[FloatArray, BoolArray]:
    """Return mixtures of the excess that hold one source each, and those over 70 Hz."""
    posterior, axes = np.linalg.eigh(found.shares[BRAIN])
    inside, outside = axes[:, posterior >= KEPT_FROM], axes[:, posterior < KEPT_FROM]
    high, turn = np.linalg.eigh(outside.T @ evidence.high @ outside)
    groups = inside, *np.split(outside @ turn, [int(np.sum(high < 0.5))], axis=1)
    forms = np.r_[found.shares, evidence.bands, [found.in_room, found.sizes / 4]]
    axes = np.hstack(
        [x @ common_axes(x.T @ forms @ x) if x.size else x for x in groups]
    )
    return axes, np.arange(len(axes)) >= len(axes) - groups[-1].shape[1]
