"""Finding a study's visits, and all that belongs to each."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from .._utils.log import capture_mne_warnings, listed
from ..io.bids import (
    DESCRIPTION,
    entities,
    in_dataset,
    inherited_json,
    recordings_in,
    site_files,
)
from .session import SessionFiles, SessionOptions, find_motion, find_session

_ROOM_SUBJECT, _ROOM_TASK = "emptyroom", "noise"


@dataclass(frozen=True)
class PlannedRun:
    """A run, its motion capture, and whether its head coils were on."""

    file: Path
    motion: Path | None
    has_coils: bool


@dataclass(frozen=True)
class PlannedVisit:
    """The recordings of one subject in one session, which share a fit."""

    root: Path
    subject: str
    session: str | None
    runs: tuple[PlannedRun, ...]
    room: Path | None
    site: dict[str, Path]
    wearable: SessionFiles

    @property
    def name(self) -> str:
        """How its files' names begin."""
        return f"sub-{self.subject}" + (f"_ses-{self.session}" if self.session else "")

    @property
    def folder(self) -> Path:
        """That of its recordings, from the root of a data set."""
        return self.runs[0].file.parent.relative_to(self.root)

    def relative(self, file: Path) -> str:
        """Return a file's path in the data set, or else its name."""
        inside = file.is_relative_to(self.root)
        return file.relative_to(self.root).as_posix() if inside else file.name

    def inputs(self) -> list[Path]:
        """Return every file that its results may depend on."""
        own = self.root / self.folder
        files = {*own.rglob("*"), *own.parent.glob("motion/*"), *self.site.values()}
        files |= set(filter(None, self.wearable))
        if self.room is not None:
            stem = self.room.name.rpartition("_meg")[0].partition("_split-")[0]
            files |= {*self.room.parent.glob(f"{stem}_*"), *self.room.glob("*")}
        # Side files may be inherited from the folders above.
        for folder in own.relative_to(self.root).parents:
            for ending in ("_meg.json", "_channels.*", "_events.*", "_motion.json"):
                files |= set((self.root / folder).glob(f"*{ending}"))
        return sorted(x for x in files if x.is_file() and not x.name.startswith("."))

    def describe(self) -> Iterator[str]:
        """Yield the lines of a dry run."""
        for run in self.runs:
            more = " with its head coils" * run.has_coils
            more += f" with {run.motion.name}" if run.motion else ""
            yield f"run: {self.relative(run.file)}{more}"
        others = {
            "empty room": self.room,
            "fine calibration": self.site.get("calibration"),
            "cross-talk": self.site.get("cross_talk"),
            "calibration run": self.wearable.calibration,
            "coil run": self.wearable.head,
        }
        yield from (f"{k}: {self.relative(x)}" for k, x in others.items() if x)


def _find_room(root: Path, runs: Sequence[Path], own: Sequence[Path]) -> Path | None:
    """Return the empty room that the sidecar names, the visit's own, or the nearest."""
    path = in_dataset(runs[0])
    assert path is not None
    named = inherited_json(path, "meg").get("AssociatedEmptyRoom")
    for name in [named] if isinstance(named, str) else named or ():
        if (file := root / str(name).removeprefix("bids::").lstrip("/")).exists():
            return file
    if own or not (root / f"sub-{_ROOM_SUBJECT}").is_dir():
        return own[0] if own else None
    with (
        suppress(Exception),
        capture_mne_warnings(),
    ):  # each reader fails in its own way
        return Path(path.find_empty_room(verbose="error").fpath)
    return None


def _planned(file: Path) -> PlannedRun:
    path = in_dataset(file)
    assert path is not None
    has_coils = inherited_json(path, "meg").get("ContinuousHeadLocalization") is True
    return PlannedRun(file, find_motion(file), has_coils)


def _plan_visit(
    root: Path, folder: Path, options: SessionOptions, tasks: Sequence[str]
) -> PlannedVisit | None:
    by_task = defaultdict(list)
    for file in recordings_in(folder):
        by_task[entities(file).get("task")].append(file)
    rooms, others = (
        by_task.pop(_ROOM_TASK, []),
        (options.calibration_task, options.head_task),
    )
    runs = [
        file
        for task, files in by_task.items()
        for file in files
        if (task is None or task not in others) and (not tasks or task in tasks)
    ]
    if not runs:
        return None
    labels, room, site = entities(runs[0]), None, {}
    planned = [PlannedRun(x, None, False) for x in runs]
    with suppress(ValueError):  # a name or a sidecar that is wrong fails with its run
        planned = list(map(_planned, runs))
        room, site = _find_room(root, runs, rooms), site_files(runs[0])
    visit = labels["subject"], labels.get("session")
    return PlannedVisit(
        root, *visit, tuple(planned), room, site, find_session(folder, options)
    )


def plan_study(
    root: Path, options: SessionOptions, subjects: Sequence[str], tasks: Sequence[str]
) -> list[PlannedVisit]:
    """Return the visits of some subjects, or of all."""
    if not (root / DESCRIPTION).is_file():
        raise ValueError(
            f"{root} is no BIDS data set: it has no {DESCRIPTION}. Name the folder "
            "that holds the sub-* folders."
        )
    known = [x.name[4:] for x in sorted(root.glob("sub-*")) if x.is_dir()]
    wanted = [x.removeprefix("sub-") for x in subjects]
    if unknown := [x for x in wanted if x not in known]:
        raise ValueError(
            f"{root} has no subject {listed(unknown)}. It has {listed(known)}."
        )
    folders = (
        folder
        for label in dict.fromkeys(wanted or known)
        for pattern in ("meg", "ses-*/meg")
        for folder in sorted((root / f"sub-{label}").glob(pattern))
        if label != _ROOM_SUBJECT
    )
    visits = list(filter(None, (_plan_visit(root, x, options, tasks) for x in folders)))
    if not visits:
        raise ValueError(
            f"{root} has no MEG run to filter, as sub-*/meg/sub-*_meg.* would be. "
            "Check the folder, the subjects and the tasks."
        )
    return visits
