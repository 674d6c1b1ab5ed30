"""What the fit reports, and its warnings about what it has removed or kept."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from .._utils.arguments import arg
from .._utils.channels import names_where
from .._utils.log import listed, log
from .._utils.types import FloatArray
from ..data.bands import SAMPLES_PER_CHANNEL
from ..fit.geometry import Geometry
from ..forward.patterns import gain_by_depth
from ..forward.sensors import Sensors, channel_kinds
from ..operator.findings import Component, Findings
from ..spatial.model import SpatialModel
from .classification import BRAIN
from .covariances import Band, BandCovariances, LearnedModel
from .prior import SourcePrior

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
        for part in filter(
            None, (covariances.main, covariances.drift, covariances.high)
        )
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
