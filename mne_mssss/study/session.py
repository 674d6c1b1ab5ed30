"""A wearable session in BIDS: its calibration run, its coil run and its captures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple, Self

from matplotlib.figure import Figure
from mne.io import BaseRaw

from .._utils.arguments import arg
from .._utils.types import PathLike
from ..forward.sensor_table import SensorCalibration
from ..io.bids import entities, read_with_side_files, recordings_in
from ..io.derivatives import read_tsv
from ..io.reading import add_filename_to_error
from ..wearable.calibration import calibrate_sensors
from ..wearable.capture import MotionCapture, read_motion_capture
from ..wearable.head_location import HeadLocation, locate_head


@dataclass(frozen=True)
class SessionOptions:
    """The arguments that say how a study's wearable sessions were recorded."""

    calibration_task: str | None = None
    coils: PathLike | None = None
    drive: str | Sequence[str] | None = None
    trigger: str | None = None
    head_task: str | None = None
    frequencies: Sequence[float] | None = None
    head_drive: Sequence[str] | None = None
    motion_trigger: str | None = None
    motion_body: str | None = None

    def __post_init__(self) -> None:
        if bool(self.calibration_task) != bool(self.coils and self.drive):
            raise ValueError(
                f"{arg('calibration_task')}, {arg('coils')} and {arg('drive')} go "
                "together. Give all three, or none."
            )
        if bool(self.head_task) != (
            (self.frequencies is None) != (self.head_drive is None)
        ):
            raise ValueError(
                f"{arg('head_task')} goes with one of {arg('frequencies')} and "
                f"{arg('head_drive')}."
            )

    @classmethod
    def taken_from(cls, arguments: dict[str, Any]) -> Self:
        """Return those among some arguments, and remove them there."""
        return cls(**{x.name: arguments.pop(x.name, None) for x in fields(cls)})


class SessionFiles(NamedTuple):
    """The calibration run and the coil run of a visit, if it has them."""

    calibration: Path | None
    head: Path | None


def find_session(folder: Path, options: SessionOptions) -> SessionFiles:
    """Return the runs of those tasks. One that was repeated has failed, so the last."""
    by_task = {entities(x).get("task", ""): x for x in recordings_in(folder)}
    tasks = options.calibration_task, options.head_task
    return SessionFiles(*(by_task.get(x) if x else None for x in tasks))


def find_motion(run: Path) -> Path | None:
    """Return the BIDS-Motion file of a run's task and number; of several, the first."""
    own, keys = entities(run), ("task", "run", "acquisition")
    found = [
        file
        for file in sorted(run.parent.parent.glob("motion/sub-*_motion.tsv"))
        if all(
            label.lstrip("0") == own.get(key, "").lstrip("0")
            for key, label in entities(file).items()
            if key in keys[:2] or (key in keys and key in own)
        )
    ]
    return found[0] if found else None


def _lead(run: Path, motion: Path) -> float:
    """Return the seconds from a run's start to its capture's, by the table of scans."""
    rows = read_tsv(next(run.parent.parent.glob("sub-*_scans.tsv"), None))
    times = {Path(x.get("filename", "")).name: x.get("acq_time", "") for x in rows}
    try:
        first, second = (datetime.fromisoformat(times[x.name]) for x in (run, motion))
    except (KeyError, ValueError):
        return 0.0  # the filter finds the timing in the data
    return (second.replace(tzinfo=first.tzinfo) - first).total_seconds()


def read_run_motion(
    run: Path, motion: Path, raw: BaseRaw, options: SessionOptions
) -> MotionCapture:
    """Return a run's capture, timed by the trigger or else by the table of scans."""
    start = _lead(run, motion) if options.motion_trigger is None else None
    own = {"trigger": options.motion_trigger, "body": options.motion_body}
    return read_motion_capture(motion, raw, start=start, **own)


class Session(NamedTuple):
    """What a visit's calibration run and coil run have given."""

    calibration: SensorCalibration | None = None
    head: HeadLocation | None = None

    @property
    def arguments(self) -> dict[str, Any]:
        """Those that pass it on to the filter."""
        head = self.head and self.head.dev_head_t
        own = {"calibration": self.calibration, "dev_head_t": head}
        return {name: x for name, x in own.items() if x is not None}

    @property
    def figures(self) -> dict[str, Callable[..., Figure]]:
        """What draws it for a report, by the titles there."""
        own = {"Calibration": self.calibration, "Head coils": self.head}
        return {title: x.plot for title, x in own.items() if x is not None}

    @property
    def sentences(self) -> list[str]:
        """What a methods paragraph does not learn from the operator."""
        return ["The head was located by coils on it."] * (self.head is not None)


def measure_session(
    files: SessionFiles, options: SessionOptions, first_run: Path, given: Any = None
) -> Session:
    """Calibrate, and locate the head with that calibration or the ``given`` one."""
    calibration = head = None
    if files.calibration is not None and options.coils is not None:
        with add_filename_to_error(files.calibration):
            calibration = calibrate_sensors(
                read_with_side_files(files.calibration),
                options.coils,
                drive=options.drive,
                trigger=options.trigger,
            )
    if files.head is not None:
        raw = read_with_side_files(files.head)
        with add_filename_to_error(files.head):
            head = locate_head(
                raw,
                frequencies=options.frequencies,
                drive=options.head_drive,
                dig=None if raw.info["dig"] else first_run,
                calibration=calibration or given,
            )
    return Session(calibration, head)
