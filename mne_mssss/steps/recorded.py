"""The steps that belong to one recording, since they rest on its measurements."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import mne
import numpy as np
from mne.io import BaseRaw

from .._utils.arguments import arg
from .._utils.mne_private import with_info
from .._utils.types import FloatArray, HeadPositions, Inst, Span
from ..data.fingerprint import Part
from ..data.recording import annotated
from ..data.spans import cropped, subtract
from ..forward.poses import recorded_pose
from ..movement.tones import without_tones
from ..movement.tracking import BURST, UNTRACKED, Tracking, track_head
from ..movement.trajectory import Trajectory
from ..spatial.matrix import FilterMatrix
from ..wearable.capture import MotionCapture
from ..wearable.motion import MotionArtefact, check_not_worn, fit_motion, without_motion
from .compensation import Movement
from .step import LivePlan, Step
from .stream import Plan


@dataclass(frozen=True)
class HeaderPose(Step):
    """Puts the head's true position in the place of the one that was ``recorded``."""

    name = "head position"

    recorded: FloatArray
    pose: FloatArray

    def for_part(self, part: Part | None) -> Self | None:
        """Another recording has its own header."""
        return None if part is None else self

    def prepare(self, inst: Inst, preload: bool) -> Inst:
        """Correct the header, unless the user has done so since."""
        info = getattr(inst, "info", inst).copy()
        if np.allclose(recorded_pose(info), self.recorded, rtol=0, atol=1e-6):
            info["dev_head_t"] = mne.Transform("meg", "head", self.pose.copy())
        return with_info(inst, info)

    def check_epochs(self) -> None:
        """Epochs have a header too."""

    def go_live(self, live: LivePlan, matrix: FilterMatrix) -> LivePlan:
        """Change nothing, since the matrix is that of the true position."""
        return live


@dataclass(frozen=True)
class CoilTones(Step):
    """Subtracts the coils' tones within each stretch, and marks what is left."""

    name = "coil tones"

    stretches: Sequence[Span]
    bursts: Sequence[Span]

    def for_part(self, part: Part | None) -> Self | None:
        """Count from the part's first sample."""
        if part is None:
            return None
        at = int(part.starts[0]), part.length
        return type(self)(cropped(self.stretches, *at), cropped(self.bursts, *at))

    def prepare(self, inst: Inst, preload: bool) -> Inst:
        """Return a copy without the tones."""
        return annotated(
            without_tones(inst, self.stretches, preload), self.bursts, BURST
        )


@dataclass(frozen=True)
class MotionSubtraction(Step):
    """Subtracts what worn sensors read of their movement. Early files lack that."""

    name, argument = "motion capture", "motion"

    artefact: MotionArtefact | None

    def for_part(self, part: Part | None) -> Self | None:
        """Count from the part's first sample."""
        if part is None or self.artefact is None:
            return None
        return type(self)(self.artefact.cropped(int(part.starts[0]), part.length))

    def prepare(self, inst: Inst, preload: bool) -> Inst:
        """Return a copy without the artefact."""
        assert self.artefact is not None
        return without_motion(inst, self.artefact, preload)


@dataclass(frozen=True)
class MovementCompensation(Step):
    """Solves the matrix along the head's path. Early files lack the path."""

    name, argument = "movement compensation", "head_pos"

    trajectory: Trajectory | None

    def for_part(self, part: Part | None) -> Self | None:
        """Count from the part's first sample."""
        if part is None or self.trajectory is None:
            return None
        return type(self)(self.trajectory.cropped(int(part.starts[0]), part.length))

    def prepare(self, inst: Inst, preload: bool) -> Inst:
        """Mark where the head was lost."""
        if not (self.trajectory and (lost := self.trajectory.untracked)):
            return inst
        return annotated(with_info(inst, inst.info.copy()), lost, UNTRACKED)

    def add_to(self, plan: Plan, matrix: FilterMatrix) -> tuple[Plan, Self]:
        """Let the matrix follow the head."""
        assert self.trajectory is not None
        if matrix.model is None:
            raise ValueError(
                "This operator cannot follow a head: its file is of a release before "
                "0.4, or of a basis or a solver from outside the package. Filter the "
                f"recording again with its {arg('head_pos')}."
            )
        plan = replace(plan, movement=Movement(self.trajectory, matrix.model))
        if plan.movement is not None and plan.adds_positions:
            plan = replace(plan, recording=plan.movement.prepare(plan.recording))
        return plan, self


def check_motion(motion: object, head_pos: object) -> None:
    """Refuse what is no motion capture, or one that comes with head positions."""
    if motion is not None and not isinstance(motion, MotionCapture):
        raise TypeError(
            f"{arg('motion')} must be what read_motion_capture returns, not "
            f"{type(motion).__name__}."
        )
    if motion is not None and head_pos is not None:
        raise ValueError(
            f"{arg('motion')} is for sensors that move with the head, and "
            f"{arg('head_pos')} for a helmet that does not. Pass one of them."
        )


def head_steps(
    raw: BaseRaw, head_pos: HeadPositions, options: Tracking
) -> tuple[Trajectory, list[Step]]:
    """Return a run's head positions, and what they call for besides compensation."""
    path, found = track_head(raw, head_pos, options)
    check_not_worn(raw, path, options)
    steps: list[Step] = []
    if found.pose is not None:
        steps.append(HeaderPose(recorded_pose(raw.info), found.pose))
    if found.with_tones:
        steps.append(
            CoilTones(found.with_tones, subtract(found.bursts, path.untracked))
        )
    return path, steps


def motion_steps(raw: BaseRaw, motion: MotionCapture, options: Tracking) -> list[Step]:
    """Return the step that a run's motion capture calls for, if it calls for one."""
    artefact = fit_motion(raw, motion, options)
    return [] if artefact is None else [MotionSubtraction(artefact)]


def prepared(inst: Inst, steps: Sequence[Step], preload: bool) -> Inst:
    """Return a recording after what some steps do before the matrix is fitted."""
    for step in steps:
        inst = step.prepare(inst, preload)
    return inst
