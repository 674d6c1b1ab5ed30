"""What a step of a filter is."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, NoReturn, Self

from .._utils.types import FloatArray, Inst
from ..data.fingerprint import Part
from ..spatial.matrix import FilterMatrix
from .brain_or_artefact import Typical
from .faults import FaultTest
from .stream import Plan


class LivePlan(NamedTuple):
    """What a live filter looks for glitches and brief artefacts by, if it does.

    ``blinks`` are the patterns that it subtracts, and the rows for their waveforms.
    If it ``adapts``, an artefact that goes on becomes part of what is typical.
    """

    faults: FaultTest | None = None
    typical: Typical | None = None
    blinks: tuple[FloatArray, FloatArray] | None = None
    adapts: bool = False


@dataclass(frozen=True)
class Step:
    """Something that a filter does over time. Its fields are what a file holds of it.

    Every way of running a filter walks one list of these. A step that does not say
    what it does to epochs, or live, refuses them, so none is left out unnoticed.

    Attributes
    ----------
    name : str
        As the user calls it.
    argument : str | None
        If it rests on measurements of one recording: how another brings its own.
    """

    name: ClassVar[str]
    argument: ClassVar[str | None] = None

    def for_part(self, part: Part | None) -> Self | None:
        """Return it for part of its recording, or for another if it holds there."""
        return self

    def prepare(self, inst: Inst, preload: bool) -> Inst:
        """Return a recording as it is to be fitted to and filtered."""
        return inst

    def add_to(self, plan: Plan, matrix: FilterMatrix) -> tuple[Plan, Self]:
        """Return the plan with this step in it, and the step with what it has found."""
        return plan, self

    def check_epochs(self) -> None:
        """Refuse Epochs and Evoked, unless the step can deal with them."""
        self._refuse(
            "needs the continuous recording. Filter the Raw before making epochs"
        )

    def go_live(self, live: LivePlan, matrix: FilterMatrix) -> LivePlan:
        """Return the live plan with this step in it, or refuse."""
        self._refuse("cannot run live. Fit an operator without it")

    def _refuse(self, why: str) -> NoReturn:
        raise ValueError(
            f'This operator\'s step "{self.name}" {why}, or do without the step: '
            f'op.without("{self.name}").'
        )
