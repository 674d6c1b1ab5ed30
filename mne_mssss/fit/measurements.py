"""The data that a fit draws on: a run, its samples, and its empty room."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import mne
import numpy as np
from mne.io import BaseRaw

from .._utils.arguments import arg
from .._utils.channels import check_unprocessed, find_names, meg_channels, names_where
from .._utils.log import capture_mne_warnings, listed, log
from .._utils.types import BoolArray, Data, FloatArray, Noise, PathLike, Span
from ..data.bands import low_band
from ..data.fingerprint import Fingerprint
from ..data.recording import Recording, nan_channels, open_recording, unchecked_excerpt
from ..data.statistics import SampleCovariance, flat_channels, measure
from ..forward.remapping import remap
from ..forward.sensor_table import SensorCalibration, placed
from ..forward.sensors import Sensors
from ..io.bids import read_with_side_files
from ..io.reading import add_filename_to_error, read_file
from ..movement.trajectory import Trajectory
from ..steps.faults import StepStatistics, step_statistics
from ..steps.screening import faulty_channels
from ..steps.step import Step
from .denoising import covariance_matrix
from .options import Options

# In T. No MEG sensor has such a range, and none is so quiet.
_LARGEST_FIELD, _SMALLEST_FIELD = 1e-5, 1e-20
ROOM_ADVICE = (
    "An empty room must get the subject's filter, and not one fitted to itself: use "
    "op.apply(room), or maxwell_filter_runs with return_empty_room=True."
)


@dataclass(frozen=True)
class Run:
    """One recording, checked and ready to be fitted to or filtered.

    Attributes
    ----------
    inst : Raw | Epochs | Evoked | Info
        Epochs are loaded.
    trajectory : Trajectory | None
        Where the head was over time.
    head_pos : object
        The argument that this came from, for the record. None if there was none.
    warnings : list of str
        Those given while it was prepared, for the record.
    steps : list of Step
        What has been done to it, but for movement compensation.
    fingerprint : Fingerprint | None
        That of the recording before those.
    parts : list of Span
        Where each run lies, if it is several that were joined.
    file : Path | None
        Where it was read from.
    """

    inst: Data | mne.Info
    trajectory: Trajectory | None = None
    head_pos: object = None
    warnings: Sequence[str] = ()
    steps: Sequence[Step] = ()
    fingerprint: Fingerprint | None = None
    parts: Sequence[Span] = ()
    file: Path | None = None

    @property
    def info(self) -> mne.Info:
        """Its measurement info."""
        return getattr(self.inst, "info", self.inst)

    @property
    def follows_head(self) -> bool:
        """Whether movement compensation was asked for."""
        return self.head_pos is not None


@dataclass(frozen=True)
class EmptyRoom:
    """A measurement without a subject, of the channels in ``names``.

    ``header`` has the projectors that were applied to it.
    """

    names: list[str]
    broadband: SampleCovariance
    recording: Recording | None
    header: mne.Info | mne.Covariance

    def covariances(
        self, sensors: Sensors, edges: Sequence[float] = ()
    ) -> list[SampleCovariance]:
        """Return the scaled covariance of the good channels in each band."""
        matrix = sensors.to_scaled(self.names)
        if not edges:
            return [self.broadband.transformed(matrix)]
        if self.recording is None:
            raise ValueError(
                "A covariance has no frequency bands. Pass the empty room as a Raw."
            )
        return [x.transformed(matrix) for x in measure(self.recording, edges)]

    def under(self, edge: float) -> "EmptyRoom":
        """Return the room without what lies above a frequency, if it is a recording."""
        if self.recording is None:
            return self
        if (low := low_band(self.recording, edge)) is self.recording:
            return self
        return EmptyRoom(self.names, measure(low)[0], low, self.header)


def wrong_unit(
    inst: Data, names: list[str], weights: FloatArray, skipped: Sequence[str], what: str
) -> str:
    """Return what shows that channels are not in T, with weights that make T/m so."""
    is_held = find_names(names, inst.ch_names) >= 0
    data = unchecked_excerpt(inst, names_where(names, is_held), skipped, 1)
    data = data * weights[is_held, np.newaxis]
    data = data[np.isfinite(data).all(axis=1)]
    size = np.median(data.std(axis=1)) if data.size else 0.0
    start = f"The channels of {what} vary by about {size:.2g}, which is no field in T."
    if size > _LARGEST_FIELD:
        return (
            f"{start} They seem to be in fT, pT or volts: scale them to T (from fT, by "
            "1e-15)."
        )
    if 0 < size < _SMALLEST_FIELD:
        return f"{start} They seem to have been scaled from fT to T twice: undo one."
    return ""


def screen_samples(
    inst: Data,
    sensors: Sensors,
    skipped: Sequence[str],
    what: str = "the recording",
    learns: bool = False,
) -> Sensors:
    """Take the channels of NaN as bad, and object to a wrong unit.

    A filter that ``learns`` weighs the data's size, and any other is indifferent to it.
    """
    empty = nan_channels(inst, sensors.good_names, skipped)
    sensors = sensors.without(empty, f"Reconstructing channels of {what} that are NaN")
    weights = sensors.good_scale / sensors.scale.max()
    if not (why := wrong_unit(inst, sensors.good_names, weights, skipped, what)):
        return sensors
    if learns:
        raise ValueError(why)
    said = f"{why} The result is in the unit of the data."
    return replace(sensors, warnings=(*sensors.warnings, said))


def _read(path: PathLike) -> BaseRaw | mne.Covariance:
    name = os.fspath(path).lower().removesuffix(".gz")
    if name.endswith("cov.fif"):
        return read_file(path, "cov")
    return read_with_side_files(path, "empty room")


def drop_unmeasured(
    sensors: Sensors, available: Sequence[str], bads: Sequence[str], what: str
) -> Sensors:
    """Take as bad the channels for which a second measurement has nothing."""
    names = sensors.good_names
    absent = find_names(names, available) < 0
    if np.any(absent & sensors.is_reference[sensors.good]):
        raise ValueError(
            f"The {what} lacks the reference sensors that the filter uses. Include "
            f"them, or pass {arg('ignore_ref', True)}."
        )
    if absent.mean() > 0.25:
        raise ValueError(
            f"The {what} lacks {absent.sum()} of the {len(names)} good MEG channels "
            f"({listed(names_where(names, absent))}). It is from another system or "
            "another choice of channels; pass one that has these."
        )
    lost = names_where(names, absent | (find_names(names, bads) >= 0))
    if lost:
        log(
            f"Reconstructing channels that are bad or absent in the {what}:"
            f" {listed(lost)}"
        )
    return sensors.without(lost)


def read_empty_room(
    source: BaseRaw | Noise,
    sensors: Sensors,
    info: mne.Info,
    table: SensorCalibration | None = None,
    learns: bool = False,
) -> tuple[EmptyRoom, Sensors]:
    """Measure the empty room; return it with the sensors that are good in both."""
    what = "empty room"
    if isinstance(source, str | os.PathLike):
        source = _read(source)
    recording = None
    if isinstance(source, mne.Covariance):
        sensors = drop_unmeasured(sensors, source["names"], source["bads"], what)
        cov = covariance_matrix(source, sensors.good_names, "empty-room covariance")
        statistics = SampleCovariance(cov, np.zeros_like(cov), max(source["nfree"], 2))
    elif isinstance(source, BaseRaw):
        check_unprocessed(source.info, what=what)
        if (source.compensation_grade or 0) != (grade := info.compensation_grade or 0):
            log(f"Reading the empty room at compensation grade {grade}")
            with capture_mne_warnings():
                source = source.copy().apply_gradient_compensation(grade)
        room, remapping = remap(
            placed(source, table), meg_channels(info), f"the {what}"
        )
        in_place = sorted(set(remapping.names) - set(remapping.vacant))
        sensors = drop_unmeasured(sensors, in_place, room.info["bads"], what)
        said = remapping.warnings(f"the {what}", "the recording", has_head=False)
        sensors = replace(sensors, warnings=(*sensors.warnings, *said))
        sensors = screen_samples(room, sensors, (), f"the {what}", learns)
        recording = open_recording(room, sensors.good_names, label=what)
        statistics = measure(recording)[0]
    else:
        raise TypeError(
            f"{arg('empty_room')} must be a Raw, a Covariance or the path of either, "
            f"not {type(source).__name__}."
        )
    names = sensors.good_names
    flat = flat_channels(np.diag(statistics.cov) * sensors.good_scale**2)
    if flat.all():
        raise ValueError("The empty room is flat on every channel. Check the file.")
    sensors = drop_unmeasured(sensors, names, names_where(names, flat), what)
    header = source if recording is None else recording.info
    return EmptyRoom(names, statistics, recording, header), sensors


@dataclass(frozen=True)
class Measurements:
    """A recording and its empty room, on the channels that are good in both."""

    inst: Data | mne.Info
    sensors: Sensors
    skipped: Sequence[str]
    room: EmptyRoom | None

    @cached_property
    def recording(self) -> Recording:
        """The samples of the good channels."""
        if isinstance(self.inst, mne.Info):
            raise ValueError(
                "With these arguments the filter learns from the data, and "
                "an Info has none. Pass the Raw, Epochs or Evoked."
            )
        return open_recording(self.inst, self.sensors.good_names, self.skipped)

    @cached_property
    def statistics(self) -> SampleCovariance:
        """Their mean and covariance, as recorded."""
        return measure(self.recording)[0]

    @cached_property
    def step_statistics(self) -> StepStatistics:
        """What their changes from sample to sample show."""
        return step_statistics(self.recording)

    @property
    def n_averaged(self) -> int:
        """The number of trials in each sample."""
        return getattr(self.inst, "nave", 1)

    @property
    def baseline_corrected(self) -> bool:
        """Whether the user has subtracted a baseline."""
        return getattr(self.inst, "baseline", None) is not None

    def without_flat(
        self, variance: FloatArray, is_stalled: BoolArray | bool = False
    ) -> "Measurements":
        """Return them with the channels that do not vary taken as bad."""
        sensors = self.sensors
        is_flat = flat_channels(variance * sensors.good_scale**2) | is_stalled
        if is_flat.all():
            raise ValueError(
                "Every MEG channel is flat, so there is nothing to learn from. Check "
                f"the data, or use {arg('method', 'sss')}."
            )
        if not (flat := names_where(sensors.good_names, is_flat)):
            return self
        sensors = sensors.without(flat, "Reconstructing flat channels as bad")
        return replace(self, sensors=sensors)


def read_measurements(run: Run, sensors: Sensors, options: Options) -> Measurements:
    """Open a run and its empty room, and take as bad the channels of no use."""
    skipped, room, solver = options.time.skipped, None, options.solver
    if run.inst is not run.info:
        sensors = screen_samples(run.inst, sensors, skipped, learns=solver.learns)
        is_screened = options.sensors.auto_bad is None and not options.matches_mne
        if is_screened and not solver.weighs_channels:
            flat, broken = faulty_channels(sensors, run.inst, skipped, run.parts)
            sensors = sensors.without(flat, "Reconstructing flat channels as bad")
            sensors = sensors.without(
                broken, "Reconstructing very noisy channels as bad"
            )
    if (source := options.extension.empty_room) is not None:
        with add_filename_to_error(source):
            room, sensors = read_empty_room(
                source, sensors, run.info, options.sensors.table, solver.learns
            )
    return solver.screen(Measurements(run.inst, sensors, skipped, room))
