"""The runs of one visit, and one fit that serves them all."""

import copy
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io import BaseRaw

from .._utils.arguments import arg
from .._utils.channels import (
    applied_projectors,
    find_names,
    meg_channels,
    meg_names,
    names_where,
)
from .._utils.log import capture_warnings, held_back, listed, log, warn
from .._utils.mne_private import ComputedRaw, read_samples, set_info
from .._utils.types import (
    Channels,
    Data,
    FloatArray,
    HeadPositions,
    Inst,
    IntArray,
    Span,
)
from ..channels.remapping import Remapped, find_placement, in_frame, remap
from ..forward.poses import MEAN, recorded_pose
from ..forward.sensors import check_same_grade, has_pose, read_sensors
from ..io.bids import is_bids_name, subject_and_session
from ..movement.trajectory import (
    CHPI,
    Trajectory,
    at_rest,
    join_trajectories,
    read_movement,
)
from ..operator.applying import run_filter
from ..operator.fitted import FittedFilter, serializable
from ..operator.maxwell_operator import MaxwellOperator
from ..options import Options, resolve_options
from ..stream.recording import excerpt, open_recording, screened
from ..stream.spans import as_rows, overlaps
from ..stream.statistics import flat_channels
from ..stream.tsss import check_input
from .fitting import fit_filter, record_of, summarise

# A channel that one run lacks is reconstructed in all, so each loses this much.
_MOST_LOST = 0.25
JOINT = "EDGE between runs"
Positions = HeadPositions | Trajectory | None
_LONGEST_VISIT = timedelta(hours=12)
WHY_TOGETHER = (
    "Filters that are learned apart differ, and a decoder or a statistical test can "
    "take that for a difference between the runs."
)


def _names(chs: Channels) -> list[str]:
    return [ch["ch_name"] for ch in chs]


def _merged(first: list[str], second: list[str]) -> list[str]:
    """Return the first names, with each new one after the one that it followed."""
    merged, at = list(first), 0
    for name, row in zip(second, find_names(second, first), strict=True):
        if row < 0:
            merged.insert(at, name)
        at = merged.index(name if row < 0 else first[row]) + 1
    return merged


@dataclass(frozen=True)
class Layout:
    """The MEG channels of all runs, each where the first run that has it puts it.

    Attributes
    ----------
    order : list of str
        Every channel of any run, MEG or not.
    """

    chs: Channels
    order: list[str]
    skipped: Sequence[str]

    def aligned(self, raw: BaseRaw, what: str) -> Remapped[BaseRaw]:
        """Return a recording with these MEG channels, and its own others."""
        own, layout = meg_channels(raw.info), None
        rows = find_names(_names(own), _names(self.chs))
        if sorted(rows) != list(range(len(self.chs))):
            others = [ch for ch in raw.info["chs"] if ch["ch_name"] not in _names(own)]
            layout = [*self.chs, *others]
            places = find_names(_names(layout), self.order) % (len(self.order) + 1)
            layout = [layout[k] for k in np.argsort(places, kind="stable")]
        return remap(raw, self.chs, what, self.skipped, layout)

    def run(self, raw: BaseRaw, number: int) -> Remapped[BaseRaw]:
        """Return a run like that, and tell how it differs."""
        run = self.aligned(raw, what := f"run {number}")
        found, names = run.remapping.placement, run.remapping.names
        lost = run.remapping.lost & found.leaves_place
        if lost.mean() > _MOST_LOST:
            raise ValueError(
                f"Run {number} has nothing in the places of {lost.sum()} of the "
                f"{len(names)} MEG channels ({listed(names_where(names, lost))}). "
                "Drop those from every run, or filter the runs one by one."
            )
        if absent := names_where(names, found.absent & lost):
            warn(f"Run {number} lacks {listed(absent)}, so all runs reconstruct them.")
        run.remapping.report(
            what, "the other runs" if number == 1 else "the earlier runs"
        )
        if raw.info["dev_head_t"] is None and not np.array_equal(
            found.frame, np.eye(4)
        ):
            warn(
                f"All sensors of run {number} have moved as one. Without an "
                'info["dev_head_t"] the head is taken to have moved with them.'
            )
        return run


def common_layout(raws: Sequence[BaseRaw], skipped: Sequence[str]) -> Layout:
    """Return the channels that any of the runs has."""
    chs: list[dict[str, Any]] = list(meg_channels(raws[0].info))
    order = list(raws[0].ch_names)
    for number, raw in enumerate(raws[1:], 2):
        frame = find_placement(chs, raw.info, f"run {number}").frame if chs else None
        own, order = meg_channels(raw.info), _merged(order, raw.ch_names)
        for ch, row in zip(own, find_names(_names(own), _names(chs)), strict=True):
            loc = ch["loc"]
            if has_pose(ch) and frame is not None:
                loc = in_frame(loc[np.newaxis], frame)[0]
            if row < 0:
                chs.append(ch | {"loc": loc})
            elif has_pose(ch) and not has_pose(chs[row]):
                chs[row] = chs[row] | {"loc": loc}
    return Layout(chs, order, skipped)


def check_alike(raws: Sequence[BaseRaw]) -> None:
    """Refuse runs that no one filter can serve."""
    for number, raw in enumerate(raws[1:], 2):
        first, info = raws[0].info, raw.info
        if not np.isclose(info["sfreq"], first["sfreq"], rtol=1e-6):
            raise ValueError(
                f"Run {number} is sampled at {info['sfreq']:g} Hz, and run 1 at "
                f"{first['sfreq']:g} Hz. Resample them to one rate."
            )
        if (info["dev_head_t"] is None) != (first["dev_head_t"] is None):
            raise ValueError(
                f'Only one of runs 1 and {number} has an info["dev_head_t"]. Set it '
                f"for both, and pass an empty room as {arg('empty_room', ...)}."
            )
        check_same_grade(first["chs"], info, f"run {number}")


def run_spans(raws: Sequence[BaseRaw]) -> list[Span]:
    """Return where each run lies in the joined recording."""
    limits = np.cumsum([0, *(raw.n_times for raw in raws)]).tolist()
    return list(pairwise(limits))


@dataclass(frozen=True)
class _Reader:
    raws: Sequence[BaseRaw]
    rows: Sequence[IntArray]
    shifts: Sequence[FloatArray]

    def __call__(
        self, start: int, stop: int, _: int
    ) -> Iterator[tuple[int, FloatArray]]:
        spans = run_spans(self.raws)
        for span, (first, last) in overlaps(spans, start, stop):
            k = spans.index(span)
            data = read_samples(self.raws[k], first - span[0], last - span[0])
            yield first - start, data[as_rows(self.rows[k])] - self.shifts[k]


def join_runs(
    raws: Sequence[BaseRaw], bads: list[str], levels: Sequence[dict[str, float]]
) -> BaseRaw:
    """Return the channels that all runs have, read on demand, run after run.

    ``levels`` are the channels' offsets in each run. All are shifted to those of the
    first, or their differences would count as a signal.
    """
    first = raws[0]
    rows = np.array([find_names(first.ch_names, raw.ch_names) for raw in raws])
    is_shared = (rows >= 0).all(axis=0)
    info = mne.pick_info(first.info, np.flatnonzero(is_shared), verbose="error")
    info["bads"] = [name for name in bads if name in info["ch_names"]]
    later = [proj for raw in raws[1:] for proj in applied_projectors(raw.info)]
    set_info(info, projs=[*info["projs"], *later])
    shifts = [
        np.array([[own.get(x, 0.0) - levels[0].get(x, 0.0)] for x in info["ch_names"]])
        for own in levels
    ]
    spans = run_spans(raws)
    reader = _Reader(raws, list(rows[:, is_shared]), shifts)
    joined = ComputedRaw(first, info, reader, spans[-1][1])
    for raw, (start, _) in zip(raws[1:], spans[1:], strict=True):
        marks, zero = raw.annotations, first.first_time + start / info["sfreq"]
        joined.annotations.append(
            np.r_[zero, zero + marks.onset - raw.first_time],
            np.r_[0, marks.duration],
            [JOINT, *marks.description],
        )
    return joined


@contextmanager
def in_run(index: int, is_named: bool = True) -> Iterator[None]:
    """Say in an error which run it is of."""
    try:
        yield
    except (ValueError, RuntimeError) as error:
        if is_named and type(error) in (ValueError, RuntimeError):
            error.args = (f"Run {index + 1}: {error}",)
        raise


def _bads_and_levels(
    raws: Sequence[BaseRaw], options: Options
) -> tuple[list[str], list[dict[str, float]]]:
    """Return the channels that are bad or flat in any run, and each run's offsets."""
    bads, levels = [name for raw in raws for name in raw.info["bads"]], []
    info = raws[0].info.copy()
    info["bads"] = [name for name in info["ch_names"] if name in bads]
    with held_back():
        sensors = read_sensors(info, options.sensors)
    for index, raw in enumerate(raws):
        sensors = screened(raw, sensors, options.time.skipped, f"run {index + 1}")
    names = sensors.good_names
    bads = [*info["bads"], *names_where(sensors.names, ~sensors.good)]
    for index, raw in enumerate(raws):
        with in_run(index):
            recording = open_recording(raw, names, options.time.skipped)
            if not recording.segments:
                raise ValueError(
                    f"{arg('skip_by_annotation')} covers all of it. Leave it out."
                )
            signal, level = excerpt(recording)
        levels.append(dict(zip(names, level, strict=True)))
        power = np.mean(signal**2, axis=1) * sensors.good_scale**2
        if flat := names_where(names, flat_channels(power)):
            warn(f"Reconstructing flat channels of run {index + 1}: {listed(flat)}")
            bads += flat
    return list(dict.fromkeys(bads)), levels


def _joined(
    raws: Sequence[BaseRaw], paths: Sequence[Trajectory | None], options: Options
) -> tuple[BaseRaw, Options, Trajectory | None]:
    """Return the runs as one recording, its options, and the head's path if any."""
    if options.time.st_only:
        raise ValueError(
            f"{arg('st_only', True)} applies no spatial filter, so runs have nothing "
            "to share. Filter each with maxwell_filter_extended."
        )
    poses = np.array([recorded_pose(raw.info) for raw in raws])
    moves = any(paths) or not np.allclose(poses, poses[0], rtol=0, atol=1e-9)
    destination = options.time.destination
    if destination is None or (isinstance(destination, str) and destination == MEAN):
        destination = MEAN if moves else None
    skipped = [JOINT, *options.time.skipped]
    time = replace(options.time, destination=destination, skip_by_annotation=skipped)
    own = [path or at_rest(raw) for path, raw in zip(paths, raws, strict=True)]
    return (
        join_runs(raws, *_bads_and_levels(raws, options)),
        replace(options, time=time),
        join_trajectories(run_spans(raws), own) if moves else None,
    )


def _path_in(run: Remapped[BaseRaw], path: Trajectory | None) -> Trajectory | None:
    """Return a run's head positions for the device frame that it has been put in."""
    return path and path.reframed(run.remapping.placement.frame)


class Runs:
    """A filter that is fitted to a list of runs.

    Parameters
    ----------
    runs : list
        Unless they are ``joinable``, just one: Raw, loaded Epochs, Evoked or Info.
    head_pos : list
        Each run's head positions, or None.
    joinable : bool
        Whether all are to come out at one head position, and in one subspace.
    """

    def __init__(
        self,
        runs: Sequence[Data | mne.Info],
        head_pos: Sequence[Positions],
        arguments: Mapping[str, Any],
        common_subspace: bool = True,
    ) -> None:
        moving = next((x for x in head_pos if x is not None), None)
        options = given = resolve_options({**arguments, "head_pos": moving})
        what = f" of {len(runs)} runs in one fit," if common_subspace else ""
        log(f"Maxwell filtering{what} with {arg('method', options.method)}")
        check_alike(runs if common_subspace else ())
        paths = []
        for index, run in enumerate(runs):
            with (
                in_run(index, common_subspace),
                held_back(),
            ):  # said when the run is filtered
                check_input(run, options.time)
                paths.append(read_movement(head_pos[index], run))
        with capture_warnings() as warnings:
            inst, path, self._layout = runs[0], paths[0], None
            if common_subspace:
                self._layout = layout = common_layout(runs, options.time.skipped)
                alike = [layout.run(run, k + 1) for k, run in enumerate(runs)]
                paths = list(map(_path_in, alike, paths))
                inst, options, path = _joined([x.inst for x in alike], paths, options)
            self._fit = fit_filter(inst, options, path, common_subspace)
        seconds = [float(x.n_times / x.info["sfreq"]) for x in runs if common_subspace]
        self._record = replace(record_of(self._fit, given, seconds), warnings=warnings)
        self._damage = None if common_subspace else self._fit.solution.sensor_faults

    @property
    def is_learned(self) -> bool:
        """Whether other samples of the same visit would give another filter."""
        return self._fit.options.solver.learns

    def _aligned(
        self, inst: Inst, head_pos: Positions
    ) -> tuple[Inst, Trajectory | None]:
        """Return a recording with the sensors of the fit, and its head positions."""
        check_input(inst, self._fit.options.time)
        path = read_movement(head_pos, inst)
        if self._layout is None:
            return inst, path
        with held_back():  # the fit has said how it differs
            run = self._layout.aligned(inst, "this run")
        remapping, read = run.remapping, self._fit.setup.sensors.good_names
        gaps = remapping.lost & remapping.placement.leaves_place
        if missing := [x for x in names_where(remapping.names, gaps) if x in read]:
            raise ValueError(
                f"This recording has nothing in the places of {listed(missing)}, which "
                "the filter reads. Mark them bad in the runs."
            )
        return run.inst, _path_in(run, path)

    def _filter_of(
        self,
        inst: Data | mne.Info,
        path: Trajectory | None,
        head_pos: Positions,
        is_room: bool = False,
    ) -> FittedFilter:
        time, info = self._fit.options.time, getattr(inst, "info", inst)
        if time.head_pos is not None and not is_room:
            path = path or at_rest(inst)  # so that all runs have the same channels
        fitted = summarise(self._fit, info, self._record)
        is_computed = isinstance(head_pos, Trajectory) and head_pos.coils is not None
        fitted = fitted.with_parameters(
            head_pos=CHPI if is_computed else serializable(head_pos)
        )
        if path is None:
            return fitted
        return replace(fitted, movement=self._fit.following(path, inst.n_times))

    def operator(self, inst: Data | mne.Info, head_pos: Positions) -> MaxwellOperator:
        """Return a run's operator."""
        with capture_warnings() as warnings:
            fitted = self._filter_of(*self._aligned(inst, head_pos), head_pos)
        return MaxwellOperator(fitted.warned(warnings))

    def filter_run(
        self, inst: Inst, head_pos: Positions, preload: bool, is_room: bool = False
    ) -> tuple[Inst, MaxwellOperator]:
        """Return a run at the destination, and its operator."""
        with capture_warnings() as warnings:
            inst, path = self._aligned(inst, head_pos)
            fitted = self._filter_of(inst, path, head_pos, is_room)
            clean = run_filter(fitted, inst, preload, self._damage)
        return clean, MaxwellOperator(fitted.warned(warnings))

    def filter_room(
        self, room: BaseRaw, preload: bool
    ) -> tuple[BaseRaw, MaxwellOperator]:
        """Filter an empty room as if the head were in it, at its mean position."""
        room, coreg = room.copy(), self._fit.setup.coreg
        transform = coreg.info["dev_head_t"]
        # A filter that chooses anew for each position has the rank of the first run.
        if transform is not None and self._fit.harmonics is not None:
            transform = mne.Transform("meg", "head", coreg.pose)
        grade = coreg.info.compensation_grade or 0
        if grade != (room.compensation_grade or 0):
            room.apply_gradient_compensation(grade, verbose="error")
        room = self._aligned(room, None)[0]
        dig, transform = copy.deepcopy((coreg.info["dig"], transform))
        set_info(room.info, dev_head_t=transform, dig=dig)
        return self.filter_run(room, None, preload, is_room=True)


class Visit(NamedTuple):
    """What a recording's header tells of whose it is, and when it was made."""

    sensors: frozenset[str]
    subject: object
    digitisation: bytes
    span: tuple[datetime, datetime] | None

    def may_be(self, other: "Visit") -> bool:
        """Tell whether nothing shows that two recordings are of different visits."""
        if (
            self.span
            and other.span
            and abs(self.span[0] - other.span[0]) > _LONGEST_VISIT
        ):
            return False
        # Sensors may be missing from a run, and a head is digitised once in a visit.
        shared = len(self.sensors & other.sensors) > len(self.sensors) / 2
        pairs = (self.subject, other.subject), (self.digitisation, other.digitisation)
        return shared and not any(x and y and x != y for x, y in pairs)

    def is_another_run_of(self, other: "Visit") -> bool:
        """Tell whether two recordings are surely of one visit, and share no sample."""
        if not (self.span and other.span and self.may_be(other)):
            return False
        return self.span[1] < other.span[0] or other.span[1] < self.span[0]


def read_visit(raw: BaseRaw) -> Visit:
    """Return what tells a recording's visit."""
    info, span = raw.info, None
    if info["meas_date"] is not None:
        start = info["meas_date"] + timedelta(seconds=raw.first_time)
        span = start, start + timedelta(seconds=raw.times[-1])
    subject = info["subject_info"] or {}
    points = np.array([x["r"] for x in info["dig"] or ()], np.float32)
    who = subject.get("his_id") or subject.get("id")
    if (file := raw.filenames[0]) is not None and is_bids_name(file):
        who = subject_and_session(file)
    return Visit(frozenset(meg_names(info)), who, points.tobytes(), span)


# The results of learned filters that the user still holds, and so may compare.
_results: list[tuple[weakref.ref[object], Visit]] = []


def note_separate_fit(inst: object, result: object) -> None:
    """Say that a filter was learned from one recording; warn if another run's was."""
    if isinstance(inst, mne.Info):
        return
    advice = "To compare or join runs, fit them at once with maxwell_filter_runs."
    _results[:] = [(held, x) for held, x in _results if held() is not None]
    visit = read_visit(inst) if isinstance(inst, BaseRaw) else None
    if visit and any(visit.is_another_run_of(x) for _, x in _results):
        warn(
            "Another run of this visit was filtered by itself before this one. "
            f"{WHY_TOGETHER} {advice}"
        )
    else:
        log(f"This filter was learned from this recording alone. {advice}")
    if visit:
        _results.append((weakref.ref(result), visit))
