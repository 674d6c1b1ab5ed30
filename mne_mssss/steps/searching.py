"""The steps that belong to any recording, since they search each for what to remove."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from .._utils.arguments import arg
from .._utils.channels import find_names
from .._utils.linalg import orthonormal
from .._utils.log import listed, log, warn
from .._utils.types import FloatArray, Span
from ..data.fingerprint import Part
from ..data.recording import Recording
from ..data.spans import cropped, subtract, union
from ..spatial.matrix import FilterMatrix
from .brain_or_artefact import Typical
from .episodes import Episodes, epochs_near, find_episodes
from .faults import BEYOND_REPAIR, FaultTest, SensorFaults, find_faults, step_statistics
from .step import LivePlan, Step
from .stream import Plan
from .subtraction import UNCLEANED, without_episodes
from .tsss import (
    WITHOUT_TSSS,
    Protected,
    TemporalStep,
    TimeOptions,
    protect,
    window_lengths,
)


def _warn_of_short_fit(what: str) -> None:
    warn(
        f"The live filter cannot look for {what}, since this operator was fitted to "
        "too few data, or before release 0.3. Fit it to a minute of a Raw."
    )


@dataclass(frozen=True)
class SensorRepair(Step):
    """Repairs the transient faults of single sensors.

    Attributes
    ----------
    brain : array, shape (n_channels, 3 * n_sources)
        Fields of the brain, which are no fault.
    step_cov : array, shape (n_good, n_good) | None
        The covariance of the changes between samples, for data too short for their own.
    found : SensorFaults | None
        Those of the recording that was just fitted. They are not stored.
    was_fitted_to_epochs : bool
        A fit does not repair epochs, and so neither does its own operator.
    """

    name = "sensor faults"

    brain: FloatArray
    step_cov: FloatArray | None = None
    was_fitted_to_epochs: bool = False
    found: SensorFaults | None = None

    def for_part(self, part: Part | None) -> Self:
        """Search again, since the annotations may have changed."""
        is_done = part is not None and part.is_whole and self.was_fitted_to_epochs
        return replace(self, found=SensorFaults() if is_done else None)

    def check_epochs(self) -> None:
        """Epochs are repaired, or dropped if they cannot be."""

    def _search(self, plan: Plan, matrix: FilterMatrix) -> SensorFaults:
        recording, rows = plan.recording, plan.read_rows(matrix)
        brain = self.brain[matrix.good][rows]
        count = sum(stop - start - 1 for start, stop in recording.clean)
        if count >= len(rows) and not recording.is_average:
            statistics = step_statistics(recording)
            if statistics.is_enough or recording.times is None:
                return find_faults(recording, statistics, brain)
        if self.step_cov is None or recording.times is None:
            return SensorFaults()
        test = FaultTest(self.step_cov[np.ix_(rows, rows)], brain)
        spoilt = [x for x in recording.clean if test.has_glitch(recording.good(*x))]
        return SensorFaults(beyond_repair=spoilt)

    def add_to(self, plan: Plan, matrix: FilterMatrix) -> tuple[Plan, Self]:
        """Read the recording repaired, and mark what is beyond repair."""
        found, recording = self.found or self._search(plan, matrix), plan.recording
        if found.faults:
            faulty = [
                recording.names[k] for k in sorted({x.channel for x in found.faults})
            ]
            log(f"Repairing {len(found.faults)} transient faults of {listed(faulty)}")
        for start, stop in found.beyond_repair if recording.times is None else ():
            log(
                f"Marking {start / recording.sfreq:.2f} to {stop / recording.sfreq:.2f}"
                f" s as {BEYOND_REPAIR}: too many sensors fail there to trust a repair"
            )
        plan = replace(
            plan, recording=found.repaired(recording), unusual=found.unusable
        )
        return plan.marking(found.beyond_repair, BEYOND_REPAIR), replace(
            self, found=None
        )

    def go_live(self, live: LivePlan, matrix: FilterMatrix) -> LivePlan:
        """Look for glitches by the covariance of the fit."""
        if self.step_cov is None:
            _warn_of_short_fit("glitches")
            return live
        return live._replace(faults=FaultTest(self.step_cov, self.brain[matrix.good]))


@dataclass(frozen=True)
class BriefArtefacts(Step):
    """Subtracts the artefacts that come and go.

    Attributes
    ----------
    shapes : array, shape (2, n_good, n_good)
        The covariances that tell brain activity from them.
    typical_cov : array, shape (n_good, n_good) | None
        That of the steady signal of the fit.
    table : array, shape (n_episodes, 3)
        The start and end of each in its own recording, in seconds, and its rms in T.
    was_fitted_alone : bool
        Whether the matrix was fitted to just this recording, and so knows what recurs.
    found : Episodes | None
        Those that are known without a search. They are not stored.
    """

    name = "brief artefacts"

    shapes: FloatArray
    typical_cov: FloatArray | None
    table: FloatArray
    was_fitted_alone: bool = False
    found: Episodes | None = None
    part: Part | None = None

    def for_part(self, part: Part | None) -> Self:
        """Search again, since the annotations may have changed."""
        is_same = self.was_fitted_alone and part is not None and part.is_whole
        return replace(self, was_fitted_alone=is_same, found=None, part=part)

    def check_epochs(self) -> None:
        """Epochs that have one are dropped, being too short to subtract it from."""

    def _search(self, plan: Plan, matrix: FilterMatrix) -> Episodes:
        recording, rows = plan.recording, plan.read_rows(matrix)
        shapes = self.shapes[:, rows][:, :, rows]
        if self.was_fitted_alone:
            clean = subtract(recording.clean, plan.unusual)
            return find_episodes(replace(recording, clean=clean), shapes)
        if self.typical_cov is None:
            return find_episodes(recording, shapes)
        known = Typical(
            self.typical_cov[np.ix_(rows, rows)] / recording.n_averaged, shapes
        )
        passed = orthonormal(known.whiten @ matrix.kept_fields[rows]).T @ known.whiten
        return find_episodes(recording, shapes, passed, known)

    def _in_own_epochs(self, recording: Recording, sfreq: float) -> list[Span]:
        """Return the epochs that were cut from the stretches in the table."""
        if self.part is None:
            return []
        own = [(round(a * sfreq), round(b * sfreq)) for a, b, _ in self.table]
        pairs = zip(recording.segments, self.part.starts.tolist(), strict=True)
        return [span for span, start in pairs if cropped(own, start, self.part.length)]

    def add_to(self, plan: Plan, matrix: FilterMatrix) -> tuple[Plan, Self]:
        """Read the recording without them, and mark what cannot be cleaned."""
        found, recording = self.found or self._search(plan, matrix), plan.recording
        if recording.times is not None:
            spoilt = [
                *epochs_near(recording, found.spans),
                *self._in_own_epochs(recording, matrix.sfreq),
            ]
            return plan.marking(spoilt, UNCLEANED), self
        rows = plan.read_rows(matrix)
        brain, output = (
            matrix.kept_fields[rows],
            plan.output_rows(matrix, matrix.main_band or 0),
        )
        marked = union([span for span, _ in plan.marks])
        recording, table, left = without_episodes(
            recording, found, brain, output, marked
        )
        if len(table):
            log(
                f"Subtracting {len(table)} brief artefacts, in "
                f"{np.sum(table[:, 1] - table[:, 0]):.0f} s of the recording"
            )
        if times := [
            f"{a:.1f} to {b:.1f} s" for a, b in np.divide(left, recording.sfreq)
        ]:
            warn(
                f"An artefact from {listed(times, 5)} cannot be removed well, and is "
                f"marked {UNCLEANED}."
            )
        plan = replace(plan, recording=recording, unusual=[*plan.unusual, *found.spans])
        plan = plan.marking(left, UNCLEANED)
        return plan, replace(self, table=table, found=None, part=None)

    def go_live(self, live: LivePlan, matrix: FilterMatrix) -> LivePlan:
        """Look for them against the steady signal of the fit."""
        if self.typical_cov is None:
            _warn_of_short_fit("brief artefacts")
            return live
        return live._replace(typical=Typical(self.typical_cov, self.shapes))


@dataclass(frozen=True)
class TemporalProjection(Step):
    """Removes the waveforms that the internal signal shares with the residual.

    One that ``is_on_trial`` takes too short a window, for a check to measure the loss.
    """

    name = "tSSS"

    options: TimeOptions
    is_on_trial: bool = False

    def _protected(self, plan: Plan, matrix: FilterMatrix) -> Protected | None:
        """Return the fields to spare, in the signal that it works on."""
        if matrix.protected is None:
            return None
        scale, rows = matrix.scale, plan.read_rows(matrix)
        read = np.flatnonzero(matrix.good)[rows]
        recorded = matrix.as_recorded(matrix.protected)[rows]
        spatial = (
            matrix.main.spatial_filter.recon @ plan.at_rest[matrix.main_band or 0].unmix
        )
        if self.options.st_fixed and not self.options.st_only:
            return protect(recorded, scale[read], scale[:, None] * spatial)
        written = find_names(matrix.names, plan.recording.info["ch_names"]) >= 0
        if self.options.st_only:
            spread = np.eye(len(scale))[written][:, read]
            step = scale[:, None] * spatial @ spread.T
            return protect(spread @ recorded, spread @ scale[read], step)
        filtered = (spatial @ recorded)[written]
        return protect(filtered, scale[written], np.diag(scale[written]))

    def add_to(self, plan: Plan, matrix: FilterMatrix) -> tuple[Plan, Self]:
        """Choose the windows, and the coordinates for the channels that are read."""
        time, good, rows = self.options, matrix.good, plan.read_rows(matrix)
        assert time.st_duration is not None
        if matrix.split is None and matrix.model is None:
            self._refuse("is not in files before version 3. Fit the operator again")
        if matrix.split is None:
            raise ValueError(
                "tSSS looks at what the basis leaves over, and this one leaves nothing "
                f"of {good.sum()} channels. Lower {arg('int_order')}."
            )
        longest = np.diff(plan.recording.segments).max() / plan.recording.sfreq
        has_window = time.st_duration <= longest + 0.5 / plan.recording.sfreq
        matches_mne = matrix.matches_mne and has_window
        length, least = window_lengths(
            plan.recording, time.st_duration, matches_mne, self.is_on_trial
        )
        if short := [(a, b) for a, b in plan.recording.segments if b - a < least]:
            seconds = np.diff(short).sum() / plan.recording.sfreq
            start = f"{seconds:.3g} s of data lie in stretches"
            if matches_mne:
                warn(
                    f"{start} shorter than {arg('st_duration')} and get no tSSS, as in "
                    f"MNE. Shorten {arg('st_duration')} to include them."
                )
            else:
                warn(f"{start} too short for any tSSS, and are marked {WITHOUT_TSSS}.")
                plan = plan.marking(short, WITHOUT_TSSS)
        decoupler = None
        if time.st_only and not time.st_fixed and matrix.decoupler is not None:
            decoupler = matrix.decoupler[np.ix_(good, good)]  # as in MNE
        restrict = None
        if plan.projected is not None:
            restrict = partial(
                type(matrix.split).restricted,
                scale=matrix.scale[good],
                rows=rows,
                projected=plan.projected,
            )
        protected = self._protected(plan, matrix)
        temporal = TemporalStep(
            time, length, decoupler, matrix.split, protected, restrict, least
        )
        return replace(plan, temporal=temporal), self
