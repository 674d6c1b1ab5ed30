"""What the fit reports, and its warnings about what it has removed or kept."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._utils.arguments import arg
from .._utils.channels import names_where
from .._utils.linalg import orthonormal, svd, unit_columns
from .._utils.log import listed, log, millimetres
from .._utils.threads import map_work
from .._utils.types import FloatArray
from ..data.bands import SAMPLES_PER_CHANNEL
from ..fit.geometry import Geometry, spread_out
from ..forward.dipoles import (
    Formula,
    by_source,
    current_dipole_basis,
    current_element_basis,
    dipole_spans,
    magnetic_dipole_basis,
    scan_dipoles,
)
from ..forward.harmonics import spherical_basis
from ..forward.patterns import gain_by_depth
from ..forward.sensors import Sensors, channel_kinds
from ..operator.findings import Component, Findings
from ..spatial.model import SpatialModel
from .classification import BRAIN
from .covariances import Band, BandCovariances, LearnedModel
from .prior import CLEARANCE, SourcePrior, eye_fields

# Of the sensors' noise in power. Real empty rooms show up to 0.1, and subjects over 1.
_NO_BRAIN = 0.2
# Healthy sensors of one type differ in noise by less than this factor.
_SUSPECT_RATIO = 3.5
# The largest epileptic spikes reach a few µAm, for moments. Data in the wrong unit are
# as strong throughout, so a source must also stand far above the rest.
_LARGEST_CURRENT = 3e-6
# A warning names a component whose probability of being brain lies between these, if
# it has this share of the power of all brain signal. Blinks count from a quarter
# of that, since they are brief and follow the task.
_UNCERTAIN, _NOTABLE_SHARE = (0.2, 0.6), 0.15

# A dipole must explain this share of a pattern's power. A sphere misses a real head's
# field by the second share, which a source outside is spared.
_LEAST_GOODNESS, _SPHERE_ERROR = 0.92, 0.05
# The searches start from copies of the skull at these sizes, with so many points each.
_INSIDE = ((0.9, 300), (0.7, 100), (0.4, 20))
_OUTSIDE = ((1.2, 300), (1.6, 100), (3, 40))
# They go on in steps of so many metres, unless the best start explains under half.
_STEPS = (0.008, 0.004, 0.004, 0.002, 0.001)
_NEIGHBOURS = list(product((-1, 0, 1), repeat=3))
# Removed components are mixed with each other, unless one is under this share in size.
_MIXED_FROM = 0.3
# From this cosine two are one source, found both in the drifts and above them.
_SAME_PATTERN = 0.99
# Under this many times one sensor's rms noise, a pattern is too rough to tell.
_LEAST_SIZE = 4.0
_N_EYE_PATTERNS = 8


def _component(
    sensors: Sensors,
    scaled: FloatArray,
    kind: str,
    probability: float,
    is_removed: bool,
    is_in_room: bool = False,
) -> Component:
    pattern = np.zeros(len(sensors.good))
    pattern[sensors.good] = scaled
    around_head = pattern[sensors.good & ~sensors.is_reference]
    strength = float(np.sqrt(np.mean(around_head**2)) / sensors.scale.max())
    return Component(
        kind, pattern / sensors.scale, strength, probability, is_removed, is_in_room
    )


def _list_components(
    geometry: Geometry, learned: LearnedModel, names: Sequence[str]
) -> list[Component]:
    """Return a model's components, but for those weaker than one sensor's noise."""
    posterior = learned.posterior[BRAIN].clip(0, 1).tolist()
    rows = (
        learned.patterns.T,
        names,
        posterior,
        learned.is_outside.tolist(),
        (learned.in_room > 0.5).tolist(),
    )
    return [
        _component(geometry.sensors, pattern, name, chance, is_removed, is_in_room)
        for pattern, name, chance, is_removed, is_in_room in zip(*rows, strict=True)
        if pattern @ pattern > np.median(learned.noise)
    ]


def describe(
    geometry: Geometry,
    band: Band,
    covariances: BandCovariances,
    model: SpatialModel,
    faults: FloatArray,
) -> Findings:
    """Return what was found in a band, given also the scaled size of the repairs."""
    sensors, learned = geometry.sensors, covariances.main.model
    components = [
        component
        for part in filter(None, covariances)
        for component in _list_components(geometry, part.model, part.labels)
        if component.is_removed or part is covariances.main
    ]
    internal = model.patterns(geometry.pose)[0][sensors.good]
    leads = geometry.leads[sensors.good]
    moments = model.solve(internal, np.zeros((len(leads), 0))) @ leads
    depths, gains, _ = gain_by_depth(
        leads, internal @ moments, geometry.head.depth(geometry.sources.positions)
    )
    components = sorted(components, key=lambda x: (not x.is_removed, -x.strength))
    removed = [x for x in components if x.is_removed]
    removed += [_component(sensors, x, "sensor", 0.0, True) for x in faults.T]
    removed.sort(key=lambda x: -x.strength)
    noise = np.full(len(sensors.good), np.nan)
    noise[sensors.good] = np.sqrt(learned.noise + (band.high.noise if band.high else 0))
    types = channel_kinds(sensors.chs)
    suspect = np.zeros(len(noise), bool)
    for kind in np.unique(types[sensors.good]):
        alike = (types == kind) & sensors.good
        suspect[alike] = noise[alike] > _SUSPECT_RATIO * np.median(noise[alike])
    return Findings(
        patterns=np.reshape([x.pattern for x in removed], (-1, len(noise))).T,
        strengths=np.array([x.strength for x in removed]),
        kinds=[x.kind for x in removed],
        noise=noise / sensors.scale,
        suspect_channels=names_where(sensors.names, suspect),
        depths=depths,
        gains=gains,
        n_independent=learned.n_independent,
        components=components,
    )


def _ongoing_power(learned: LearnedModel, prior: SourcePrior) -> float:
    return float(np.sum((prior.leads * learned.amplitudes) ** 2))


def _brain_power(learned: LearnedModel, prior: SourcePrior) -> float:
    strong = np.sum(learned.patterns[:, ~learned.is_outside] ** 2)
    return _ongoing_power(learned, prior) + float(strong)


def has_brain(learned: LearnedModel, prior: SourcePrior) -> bool:
    """Tell whether the head makes any field to speak of."""
    noise = len(learned.noise) * np.median(learned.noise)
    return bool(_brain_power(learned, prior) > _NO_BRAIN * noise)


def log_findings(findings: Findings) -> None:
    """Log what was found."""
    removed = [f"{name} {1e12 * x:.3g} pT" for name, x in findings.removed.items()]
    log(f"Interference found: {', '.join(removed) or 'none'}")
    if "heart" in findings.removed:
        log(
            "Part of any brain response to the heartbeat is removed with the heart's "
            f"field. To study that response, pass {arg('keep', 'heart')}."
        )
    if findings.suspect_channels:
        log(f"Noisy channels, given little weight: {listed(findings.suspect_channels)}")


def _uncertain_components(findings: Findings, least: float, band: str) -> Iterator[str]:
    for index, one in enumerate(findings.components):
        is_notable = one.strength > (least / 2 if one.kind == "eyes" else least)
        is_notable &= not (one.is_removed and one.is_in_room)
        if is_notable and _UNCERTAIN[0] < one.brain_probability < _UNCERTAIN[1]:
            fate = "removed" if one.is_removed else "kept"
            change = "restore" if one.is_removed else "remove"
            yield (
                f"It is in doubt whether component {index}{band} "
                f"({one.kind}, {1e15 * one.strength:.0f} fT) is brain activity or an "
                "artefact. It is brain with a probability of "
                f"{one.brain_probability:.0%}, and was {fate}. Look at it in the "
                "report or with viz.plot_components, and change that with "
                f"{arg(change, index)}."
            )


def band_warnings(
    findings: Findings, learned: LearnedModel, prior: SourcePrior, band: str
) -> Iterator[str]:
    """Warn of too few samples, and of strong components that may be misjudged."""
    n_good = len(learned.noise)
    if findings.n_independent < SAMPLES_PER_CHANNEL * n_good:
        yield (
            f"The data have about {findings.n_independent:.0f} independent samples, few"
            f" for {n_good} channels, so the filter relies on its physical model and "
            "may miss weak interference. Fit on a longer or less filtered recording if "
            "you can."
        )
    if has_brain(learned, prior):
        power = _NOTABLE_SHARE * _brain_power(learned, prior) / n_good
        least = np.sqrt(power) / prior.geometry.sensors.scale.max()
        yield from _uncertain_components(findings, least, band)
    power = np.sum(learned.patterns[:, ~learned.is_outside] ** 2, axis=0).max(initial=0)
    moment = np.sqrt(power / np.quantile(np.sum(prior.leads**2, axis=0), 0.9))
    if moment > _LARGEST_CURRENT and power > 100 * _ongoing_power(learned, prior):
        yield (
            f"A source of {1e6 * moment:.0f} µAm or more is kept, since its "
            "field is that of a current in the brain. No cortex is so strong: if it is "
            f"an implant, pass its pattern as {arg('ext_patterns', ...)}."
        )


def time_locked_warnings(events: Iterable[str]) -> Iterator[str]:
    """Warn of the events that interference follows."""
    if names := [repr(name) for name in events]:
        yield (
            f"Interference is time-locked to the event {listed(names)}. The part of "
            "the evoked response that has the same waveform is removed with it. Cover "
            "the artefact with BAD annotations and pass a recording of it without a "
            f"subject as {arg('empty_room', ...)}, or compare with "
            f"{arg('method', 'sss')}."
        )


class CorticalFit(NamedTuple):
    """A removed component that may be cortex.

    Attributes
    ----------
    component : int
        Its index.
    inside, outside : float
        The share of its power that the best source explains, in the skull and beyond.
    position : array, shape (3,)
        That of the dipole, in the head frame.
    """

    component: int
    inside: float
    outside: float
    position: FloatArray


class _Search:
    """Fits of one kind of source, on one side of the skull."""

    def __init__(self, sources: "SourceFits", formula: Formula, inside: bool) -> None:
        self._sources, self._formula, self._inside = sources, formula, inside
        shells = (x * sources.skull[:n] for x, n in (_INSIDE if inside else _OUTSIDE))
        self._start = self._fields(
            sources.geometry.head.centre + np.vstack(list(shells))
        )

    def _fields(self, places: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return those of the places where such a source can be, and their fields."""
        sources, geometry = self._sources, self._sources.geometry
        is_inside = geometry.head.height(places) <= geometry.head.error
        is_clear = sources.sensors.query(places)[0] > CLEARANCE
        places = places[(is_inside == self._inside) & is_clear]
        return places, self._formula(sources.coils, places)[geometry.sensors.good]

    def best(self, pattern: FloatArray, others: FloatArray) -> tuple[float, FloatArray]:
        """Return the goodness and the place, for a unit pattern outside some others."""
        places, fields = self._start
        for step in (*_STEPS, 0):
            rest = fields - others @ (others.T @ fields)
            goodness = scan_dipoles(dipole_spans(by_source(rest)), pattern)
            place = places[goodness.argmax()]
            if not step or goodness.max() < 0.5:
                break
            # Fields change more slowly the farther out their source is.
            reach = step * max(
                1.0, self._sources.geometry.head.height(place[np.newaxis])[0] / 0.02
            )
            places, fields = self._fields(place + reach * np.array(_NEIGHBOURS))
        return float(goodness.max()), place


class SourceFits:
    """Single sources inside and outside one head, as its good channels see them.

    These fits check the classification. They ignore waveforms and sizes, and place one
    source anywhere, where the classification has sums over a grid.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, local = geometry, geometry.head.skull - geometry.head.centre
        self.skull = local[spread_out(local, _INSIDE[0][1])]
        self.sensors = KDTree(geometry.coils.points)
        self.coils = geometry.coils.simplified()
        in_sphere = partial(current_dipole_basis, centre=geometry.head.centre)
        self._dipole = _Search(self, in_sphere, inside=True)

    @cached_property
    def _artefacts(self) -> list[_Search]:
        formulas = current_element_basis, magnetic_dipole_basis
        return [_Search(self, formula, inside=False) for formula in formulas]

    @cached_property
    def _eyes_and_room(self) -> list[FloatArray]:
        """The fields of both eyes, and uniform fields with their gradients."""
        geometry = self.geometry
        eyes = svd(eye_fields(geometry, geometry.head.centre))[0][:, :_N_EYE_PATTERNS]
        room = spherical_basis(geometry.coils, geometry.head.centre, 2, internal=False)
        return [eyes, room[geometry.sensors.good]]

    def _fit(
        self, pattern: FloatArray, others: FloatArray
    ) -> tuple[float, float, FloatArray] | None:
        pattern = unit_columns(pattern - others @ (others.T @ pattern))[:, 0]
        inside, place = self._dipole.best(pattern, others)
        # A dipole that is pressed against its limit stands for a source beyond it.
        head = self.geometry.head
        is_pressed = head.height(place[np.newaxis])[0] > head.error / 2
        if inside < _LEAST_GOODNESS or is_pressed:
            return None
        single = max(x.best(pattern, others)[0] for x in self._artefacts)
        spans = (orthonormal(np.c_[others, x]) for x in self._eyes_and_room)
        spread = max(float(np.sum((pattern @ x) ** 2)) for x in spans)
        if inside < max(single - _SPHERE_ERROR, spread):
            return None
        return inside, max(single, spread), place

    def cortical(self, findings: Findings) -> Iterator[CorticalFit]:
        """Return the removed components that a dipole in the brain explains as well."""
        sensors, components = self.geometry.sensors, findings.components
        removed = [k for k, x in enumerate(components) if x.is_removed]
        patterns = np.reshape(
            [components[k].pattern for k in removed], (-1, len(sensors.good))
        )
        patterns = (patterns * sensors.scale).T[sensors.good]
        sizes = np.linalg.norm(patterns, axis=0)
        directions = unit_columns(patterns)
        noise = np.median((findings.noise * sensors.scale)[sensors.good])

        def fit(column: int) -> CorticalFit | None:
            is_mixed = sizes > _MIXED_FROM * sizes[column]
            is_mixed &= np.abs(directions[:, column] @ directions) < _SAME_PATTERN
            found = self._fit(patterns[:, [column]], orthonormal(patterns[:, is_mixed]))
            return found and CorticalFit(removed[column], *found)

        is_open = np.array([not components[k].is_in_room for k in removed], bool)
        strong = np.flatnonzero(is_open & (sizes >= _LEAST_SIZE * noise)).tolist()
        return filter(None, map_work(fit, strong, "Fitting sources"))


def cortical_losses(
    geometry: Geometry, bands: Sequence[Findings], edges: Sequence[float]
) -> Iterator[str]:
    """Yield a message for each removed component that may be brain activity.

    ``bands`` has the findings of each band between the user's ``edges``. Without
    any, only the first band is looked at.
    """
    fits = SourceFits(geometry)
    for findings, lowest in zip(bands, [0, *edges], strict=False):
        operator = f"op.at_frequency({lowest:g})" if edges else "op"
        band = f" of the band from {lowest:g} Hz" if edges else ""
        for index, inside, outside, position in fits.cortical(findings):
            one = findings.components[index]
            place = millimetres(geometry.in_user_frame(position), 0)
            yield (
                f"Component {index}{band} ({one.kind}, {1e15 * one.strength:.0f} fT) "
                "was removed, but may be brain activity: a dipole in the brain at "
                f"{place} explains {inside:.0%} of "
                f"its field, and the best source outside {outside:.0%}. Look at it "
                f"in the report or with viz.plot_components({operator}, raw, {index}). "
                "To put it back: "
                f"{arg('restore', index).replace('op.', f'{operator}.')}"
            )
