"""What the fit tells the user."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..._utils.arguments import arg
from ..._utils.channels import names_where
from ..._utils.log import listed, log, warn
from ..._utils.types import FloatArray
from ...fields.truncation import gain_by_depth
from ...geometry.kinds import channel_kinds
from ...geometry.sensors import Sensors
from ...noise.room import ROOM_ADVICE
from ...problem.findings import Component, Findings
from ...problem.model import SpatialModel
from ...problem.setup import Setup
from ...streaming.brain_band import SAMPLES_PER_CHANNEL
from .classes import BRAIN
from .learning import LearnedModel
from .prior import SourcePrior

# Of the sensors' noise in power. Real empty rooms show up to 0.1, and subjects over 1.
_NO_BRAIN = 0.2
# Healthy sensors of one type differ in noise by less than this factor.
_SUSPECT_RATIO = 3.5
# The largest epileptic spikes reach a few µAm, for moments. Data in the wrong unit are
# as strong throughout, so a source must also stand far above the rest.
_LARGEST_CURRENT = 3e-6
# The user hears of a component whose probability of being brain lies between these, if
# it has this share of the power of all brain signal. Blinks count from a quarter
# of that, since they are brief and follow the task.
_DOUBT, _NOTABLE_SHARE = (0.2, 0.6), 0.15


def _component(
    sensors: Sensors, scaled: FloatArray, kind: str, belief: float, is_removed: bool
) -> Component:
    pattern = np.zeros(len(sensors.good))
    pattern[sensors.good] = scaled
    around_head = pattern[sensors.good & ~sensors.is_reference]
    strength = float(np.sqrt(np.mean(around_head**2)) / sensors.scale.max())
    return Component(kind, pattern / sensors.scale, strength, belief, is_removed)


def list_components(
    setup: Setup, learned: LearnedModel, names: Sequence[str]
) -> list[Component]:
    """Return a model's components, but for those weaker than one sensor's noise."""
    beliefs = learned.beliefs[BRAIN].clip(0, 1).tolist()
    rows = learned.patterns.T, names, beliefs, learned.is_outside.tolist()
    return [
        _component(setup.sensors, pattern, name, belief, is_removed)
        for pattern, name, belief, is_removed in zip(*rows, strict=True)
        if pattern @ pattern > np.median(learned.noise)
    ]


def describe(
    setup: Setup,
    learned: LearnedModel,
    model: SpatialModel,
    components: Sequence[Component],
    faults: FloatArray,
) -> Findings:
    """Return what was found, given also the scaled size of the repairs."""
    sensors = setup.sensors
    internal, leads = (
        model.patterns(setup.coreg.pose)[0][sensors.good],
        setup.leads[sensors.good],
    )
    moments = model.solve(internal, np.zeros((len(leads), 0))) @ leads
    depths, gains, _ = gain_by_depth(
        leads, internal @ moments, setup.coreg.head.depth(setup.sources.positions)
    )
    components = sorted(components, key=lambda x: (not x.is_removed, -x.strength))
    removed = [x for x in components if x.is_removed]
    removed += [_component(sensors, x, "sensor", 0.0, True) for x in faults.T]
    removed.sort(key=lambda x: -x.strength)
    noise = np.full(len(sensors.good), np.nan)
    noise[sensors.good] = np.sqrt(learned.noise)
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


def report(findings: Findings, n_good: int) -> None:
    """Log what was found, and warn if the data were too few for it."""
    removed = [f"{name} {1e12 * x:.3g} pT" for name, x in findings.removed.items()]
    log(f"Interference found: {', '.join(removed) or 'none'}")
    if "heart" in findings.removed:
        log(
            "A response to the heartbeat goes in part with the heart's field. To study "
            f"one, pass {arg('keep', 'heart')}."
        )
    if findings.suspect_channels:
        log(f"Noisy channels, given little weight: {listed(findings.suspect_channels)}")
    if findings.n_independent < SAMPLES_PER_CHANNEL * n_good:
        warn(
            f"The data have about {findings.n_independent:.0f} independent samples, few"
            f" for {n_good} channels, so the filter leans on its prior and may miss"
            " weak interference. Fit on a longer or less filtered recording if you"
            " can."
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


def notable_strength(learned: LearnedModel, prior: SourcePrior) -> float:
    """Return the rms, in T, from which a component shows in an analysis."""
    if not has_brain(learned, prior):
        return np.inf
    power = _NOTABLE_SHARE * _brain_power(learned, prior) / len(learned.noise)
    return float(np.sqrt(power) / prior.setup.sensors.scale.max())


def warn_if_in_doubt(findings: Findings, least: float, band: str) -> None:
    """Warn of components over an rms that may be brain activity, or may not."""
    for index, one in enumerate(findings.components):
        is_notable = one.strength > (least / 2 if one.kind == "eyes" else least)
        if is_notable and _DOUBT[0] < one.brain_probability < _DOUBT[1]:
            fate, change = (
                ("removed", "restore") if one.is_removed else ("kept", "remove")
            )
            warn(
                f"It is in doubt whether component {index}{band} "
                f"({one.kind}, {1e15 * one.strength:.0f} fT) is brain activity or an "
                "artefact. It is brain with a probability of "
                f"{one.brain_probability:.0%}, and was {fate}. Look at it with "
                f"viz.plot_components, and change that with op.edit({change}={index})."
            )


def warn_if_no_brain(learned: LearnedModel, prior: SourcePrior) -> None:
    """Warn of data in which the head makes next to no field."""
    if not has_brain(learned, prior):
        warn(
            "These data hold hardly any signal from a brain above the sensors' noise. "
            + ROOM_ADVICE
        )


def warn_if_locked(events: Iterable[str]) -> None:
    """Warn of the events that interference follows."""
    if names := [repr(name) for name in events]:
        warn(
            f"Interference is time-locked to the event {listed(names)}. The part of "
            "the evoked response that has the same waveform is removed with it. Cover "
            "the artefact with BAD annotations and pass a recording of it without a "
            f"subject as {arg('empty_room', ...)}, or compare with "
            f"{arg('method', 'sss')}."
        )


def warn_if_beyond_cortex(learned: LearnedModel, prior: SourcePrior) -> None:
    """Warn of a source that is kept for its field, though no brain is so strong."""
    powers = np.sum(learned.patterns[:, ~learned.is_outside] ** 2, axis=0)
    power = powers.max(initial=0)
    well_placed = np.quantile(np.sum(prior.leads**2, axis=0), 0.9)
    moment = np.sqrt(power / well_placed)
    if moment > _LARGEST_CURRENT and power > 100 * _ongoing_power(learned, prior):
        warn(
            f"A source of {1e6 * moment:.0f} µAm or more is kept, since its "
            "field is that of a current in the brain. No cortex is so strong: if it is "
            f"an implant, pass its pattern as {arg('ext_patterns', ...)}."
        )
