"""What ``method="auto"`` found in a recording."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._utils.types import FloatArray


@dataclass(frozen=True)
class Component:
    """One strong source that ``method="auto"`` found, in the brain or outside.

    Attributes
    ----------
    kind : str
        ``"brain"``, or one of the kinds of :class:`Findings`.
    pattern : array, shape (n_channels,)
        Its field at its rms strength, as the channels record it: in SI units, with a
        row for each of the operator's ``ch_names``. Zero on bad channels.
    strength : float
        Its rms over the good channels around the head, in T.
    brain_probability : float
        How probable the model finds it that this is brain activity.
    is_removed : bool
        Whether the filter is set against it.
    is_in_room : bool
        Whether the empty room has it too, so that it cannot be the brain's.
    """

    kind: str
    pattern: FloatArray
    strength: float
    brain_probability: float
    is_removed: bool
    is_in_room: bool = False

    @property
    def is_in_doubt(self) -> bool:
        """Whether it is brain activity with a probability of 10 to 60 %."""
        return 0.1 < self.brain_probability < 0.6 and not self.is_in_room

    def __repr__(self) -> str:
        return (
            f"<Component | {self.kind}, {1e15 * self.strength:.0f} fT, brain with "
            f"{self.brain_probability:.0%}, {'removed' if self.is_removed else 'kept'}>"
        )


@dataclass(frozen=True)
class Findings:
    """What ``method="auto"`` found in one frequency band.

    Attributes
    ----------
    patterns : array, shape (n_channels, n_components)
        The field of each interference component at its rms strength, in SI units,
        with a row for each of the operator's ``ch_names``. Zero on bad channels.
    strengths : array, shape (n_components,)
        Each component's rms over the good channels around the head, in T.
        Gradiometer readings are divided by ``mag_scale``.
    kinds : list of str
        What each probably is: ``"room"`` (a far field, or one of the empty room),
        ``"heart"``, ``"eyes"``, ``"muscle"``, ``"metal"``, ``"near source"``,
        ``"movement"``, ``"coils"``, ``"sensor"``, or ``"unknown"``. Repaired faults
        are one ``"sensor"`` component. :meth:`MaxwellOperator.edit` takes these names.
    noise : array, shape (n_channels,)
        Each sensor's own rms noise, in SI units. NaN on bad channels.
    suspect_channels : list of str
        Channels with over 3.5 times the median noise of their type and axis.
    depths : array, shape (n_depths,)
        Depths under the scalp, in metres.
    gains : array, shape (n_depths,)
        The median gain of the filter for a source at each depth, before any edit.
    n_independent : float
        The estimated number of independent samples.
    components : list of Component
        Those that :meth:`MaxwellOperator.edit` can put back or take out: first what
        the fit removed and then what it kept, the strongest first. Empty in files
        from before 0.3.
    """

    patterns: FloatArray
    strengths: FloatArray
    kinds: list[str]
    noise: FloatArray
    suspect_channels: list[str]
    depths: FloatArray
    gains: FloatArray
    n_independent: float
    components: Sequence[Component] = ()

    @property
    def removed(self) -> dict[str, float]:
        """The rms of each kind in T, the strongest first."""
        powers: dict[str, float] = {}
        for kind, strength in zip(self.kinds, self.strengths, strict=True):
            powers[kind] = powers.get(kind, 0.0) + float(strength) ** 2
        return {x: powers[x] ** 0.5 for x in sorted(powers, key=lambda x: -powers[x])}
