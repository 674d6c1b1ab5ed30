"""The runs of one visit, and one fit that serves them all."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import mne
import numpy as np
from mne.io import BaseRaw
from mne.io.constants import FIFF
from scipy.spatial.distance import cdist

from .._utils.arguments import arg
from .._utils.channels import (
    applied_projectors,
    find_names,
    meg_channels,
    names_where,
)
from .._utils.linalg import svd
from .._utils.log import capture_warnings, listed, log, warn
from .._utils.mne_private import read_samples, set_info, sharing_data
from .._utils.types import (
    Channels,
    FloatArray,
    IntArray,
    Span,
)
from ..data.fingerprint import take_fingerprint
from ..data.lazy import computed_raw
from ..data.recording import open_recording, signal_and_offsets
from ..data.spans import as_rows, overlaps
from ..data.statistics import flat_channels
from ..forward.poses import MEAN, brain_distance, recorded_pose, rigid
from ..forward.remapping import SensorRemapping, find_placement, in_frame, remap
from ..forward.sensor_table import placed
from ..forward.sensors import (
    Sensors,
    check_same_grade,
    has_pose,
    is_squid,
    read_sensors,
)
from ..movement.trajectory import at_rest, join_trajectories
from ..operator.findings import Component
from ..operator.maxwell_operator import MaxwellOperator
from ..spatial.model import SpatialModel
from ..steps.tsss import check_input
from .fitting import Fit, fit_filter
from .grouping import group_visits, read_visit
from .measurements import Run, screen_samples
from .options import MovementOptions, Options
from .run import apply_fit, with_record

# A channel that one run lacks is reconstructed in all, so each loses this much.
_MOST_LOST = 0.25
# In metres. Digitising one head twice seldom moves its points by the first, and never
# by the second.
_SAME_HEAD, _OTHER_HEAD = 0.005, 0.012
JOINT = "EDGE between runs"
# In metres. Runs whose heads lie this near to the common position share its subspace.
_NEAR = 0.01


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


def _common_channels(raws: Sequence[BaseRaw]) -> tuple[Channels, list[str]]:
    """Return the MEG channels of all runs, and the order of their channels of any kind.

    Each MEG channel is where the first run that has it puts it.
    """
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
    return chs, order


def _with_channels(
    run: Run, chs: Channels, order: list[str], what: str, skipped: Sequence[str]
) -> tuple[Run, SensorRemapping]:
    """Return a run with these MEG channels, in their frame, and its own others."""
    own, layout = _names(meg_channels(run.info)), None
    has_all = sorted(find_names(own, _names(chs))) == list(range(len(chs)))
    places = find_names(run.info["ch_names"], order)
    if not has_all or np.any(np.diff(places[places >= 0]) < 0):
        layout = [*chs, *(ch for ch in run.info["chs"] if ch["ch_name"] not in own)]
        places = find_names(_names(layout), order) % (len(order) + 1)
        layout = [layout[k] for k in np.argsort(places, kind="stable")]
    raw, remapping = remap(run.inst, chs, what, skipped, layout)
    path = run.trajectory and run.trajectory.reframed(remapping.placement.frame)
    return replace(run, inst=raw, trajectory=path), remapping


def _differences(
    remapping: SensorRemapping, info: mne.Info, number: int
) -> Iterator[str]:
    """Yield warnings of how a run's sensors differ, or refuse it if too many do."""
    found, names, vacant = remapping.placement, remapping.names, remapping.vacant
    if len(vacant) > _MOST_LOST * len(names):
        raise ValueError(
            f"Run {number} has nothing in the places of {len(vacant)} of the "
            f"{len(names)} MEG channels ({listed(vacant)}). Drop those from every run, "
            "or filter the runs one by one."
        )
    if absent := names_where(names, found.absent & remapping.lost):
        yield f"Run {number} lacks {listed(absent)}, so all runs reconstruct them."
    others = "the other runs" if number == 1 else "the earlier runs"
    yield from remapping.warnings(f"run {number}", others)
    if info["dev_head_t"] is None and not np.array_equal(found.frame, np.eye(4)):
        yield (
            f"All sensors of run {number} have moved as one. Without an "
            'info["dev_head_t"] the head is taken to have moved with them.'
        )


def check_alike(runs: Sequence[Run]) -> None:
    """Refuse runs that no one filter can serve."""
    raws = [run.inst for run in runs]
    visits = {k: read_visit(run.inst, run.file) for k, run in enumerate(runs, 1)}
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
    if len(groups := group_visits(visits, is_one=True)) > 1:
        raise ValueError(
            f"Runs {groups[0][0]} and {groups[1][0]} name different subjects, in their "
            'files\' names or in info["subject_info"]. Filter each visit by itself.'
        )


def _lacks_head(run: Run) -> bool:
    # Wearable sensors are often given in the head's own frame.
    is_fixed = any(map(is_squid, meg_channels(run.info)))
    is_identity = np.array_equal(recorded_pose(run.info), np.eye(4))
    return run.trajectory is None and is_identity and (is_fixed or not run.info["dig"])


def _usual_head(runs: Sequence[Run]) -> tuple[mne.Transform, Any] | None:
    """Return the mean position and the digitisation of the runs that have a head.

    The identity is no position if the others' are far from it.
    """
    known = [run for run in runs if not _lacks_head(run)]
    if len(known) in (0, len(runs)):
        return None
    spans = run_spans([run.inst for run in known])
    paths = [run.trajectory or at_rest(run.inst) for run in known]
    pose = join_trajectories(spans, paths).mean_pose(0, spans[-1][1])
    if brain_distance(pose, np.eye(4)) < 4 * _SAME_HEAD:
        return None
    return mne.Transform("meg", "head", pose), known[0].info["dig"]


def _digitisations_apart(first: mne.Info, second: mne.Info) -> float:
    """Return how far the fiducials or the head shapes of two runs differ."""
    distances = [0.0]
    for kind, summary in (
        (FIFF.FIFFV_POINT_CARDINAL, np.max),
        (FIFF.FIFFV_POINT_EXTRA, np.median),
    ):
        a, b = (
            [x["r"] for x in info["dig"] if x["kind"] == kind]
            for info in (first, second)
        )
        if a and b:
            nearest = cdist(a, b).min(axis=int(len(a) < len(b)))
            # The points of two digitisations of one surface lie between each other.
            distances.append(float(summary(nearest)) / (1 if summary is np.max else 3))
    return max(distances)


def _other_heads(runs: Sequence[Run], has_headless: bool) -> Iterator[str]:
    """Yield warnings of runs that seem to be of another head, or refuse them."""
    first, reference = 0, None
    for number, run in enumerate(runs, 1):
        if has_headless and _lacks_head(run):
            yield (
                f'Run {number} has no head position: its info["dev_head_t"] is the '
                "identity. It is filtered as if the head were at its mean position. If "
                f"it is an empty room, pass it as {arg('empty_room', ...)}."
            )
            continue
        if reference is None:
            first, reference = number, run.info
        infos, difference = (reference, run.info), ""
        if bool(reference["dig"]) != bool(run.info["dig"]):
            difference = "only one has a digitisation, which an empty room lacks"
        elif reference["dig"] and (apart := _digitisations_apart(*infos)) > _SAME_HEAD:
            if apart > _OTHER_HEAD:
                raise ValueError(
                    f"Runs {first} and {number} are not of one head: their "
                    f"digitisations differ by {1e3 * apart:.0f} mm. Filter each visit "
                    "by itself."
                )
            difference = f"their digitisations differ by over {1e3 * _SAME_HEAD:g} mm"
        if difference:
            yield (
                f"Runs {first} and {number} may not be of one head: {difference}. The "
                f"filter is fitted to the head of run {first}. Filter each visit apart."
            )


def run_spans(raws: Sequence[BaseRaw]) -> list[Span]:
    """Return where each run lies in the joined recording."""
    limits = np.cumsum([0, *(raw.n_times for raw in raws)]).tolist()
    return list(pairwise(limits))


def _read_joined(
    raws: Sequence[BaseRaw],
    rows: IntArray,
    shifts: Sequence[FloatArray],
    start: int,
    stop: int,
) -> FloatArray:
    spans, parts = run_spans(raws), []
    for span, (first, last) in overlaps(spans, start, stop):
        k = spans.index(span)
        data = read_samples(raws[k], first - span[0], last - span[0])
        parts.append(data[as_rows(rows[k])] - shifts[k])
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def join_runs(
    raws: Sequence[BaseRaw], bads: list[str], offsets: Sequence[dict[str, float]]
) -> BaseRaw:
    """Return the channels that all runs have, read on demand, run after run.

    ``offsets`` are the channels' offsets in each run. All are shifted to those of the
    first, or their differences would count as a signal.
    """
    first = raws[0]
    rows = np.array([find_names(first.ch_names, raw.ch_names) for raw in raws])
    is_shared = (rows >= 0).all(axis=0)
    info = mne.pick_info(first.info, np.flatnonzero(is_shared), verbose="error")
    info["bads"] = [name for name in info["ch_names"] if name in bads]
    later = [proj for raw in raws[1:] for proj in applied_projectors(raw.info)]
    set_info(info, projs=[*info["projs"], *later])
    shifts = [
        np.array([[own.get(x, 0.0) - offsets[0].get(x, 0.0)] for x in info["ch_names"]])
        for own in offsets
    ]
    spans = run_spans(raws)
    read = partial(_read_joined, raws, rows[:, is_shared], shifts)
    joined = computed_raw(first, info, read, spans[-1][1])
    for raw, (start, _) in zip(raws[1:], spans[1:], strict=True):
        marks, zero = raw.annotations, first.first_time + start / info["sfreq"]
        joined.annotations.append(
            np.r_[zero, zero + marks.onset - raw.first_time],
            np.r_[0, marks.duration],
            [JOINT, *marks.description],
        )
    return joined


@contextmanager
def add_run_to_error(index: int) -> Iterator[None]:
    """Say in an error which run it is of."""
    try:
        yield
    except (ValueError, RuntimeError) as error:
        if type(error) in (ValueError, RuntimeError):
            error.args = (f"Run {index + 1}: {error}",)
        raise


def _bads_and_offsets(
    raws: Sequence[BaseRaw], options: Options
) -> tuple[Sensors, list[dict[str, float]]]:
    """Return the sensors that are good in every run, and each run's offsets."""
    info, skipped, offsets = raws[0].info.copy(), options.time.skipped, []
    info["bads"] = [
        x for x in info["ch_names"] if any(x in raw.info["bads"] for raw in raws)
    ]
    sensors = read_sensors(info, options.sensors)
    for index, raw in enumerate(raws):
        sensors = screen_samples(raw, sensors, skipped, f"run {index + 1}")
    names, scale = sensors.good_names, sensors.good_scale
    for index, raw in enumerate(raws):
        with add_run_to_error(index):
            recording = open_recording(raw, names, skipped)
            if not recording.segments:
                raise ValueError(
                    f"{arg('skip_by_annotation')} covers all of it. Leave it out."
                )
            signal, level = signal_and_offsets(recording)
        offsets.append(dict(zip(names, level, strict=True)))
        flat = names_where(names, flat_channels(np.mean(signal**2, axis=1) * scale**2))
        why = f"Reconstructing flat channels of run {index + 1}"
        sensors = sensors.without(flat, why)
    return sensors, offsets


def _fit_joined(runs: Sequence[Run], options: Options) -> Fit:
    """Fit a filter to runs of the same channels, taken as one recording."""
    raws = [run.inst for run in runs]
    poses = np.array([recorded_pose(raw.info) for raw in raws])
    head_pos = next((run.head_pos for run in runs if run.follows_head), None)
    moves = head_pos is not None or not np.allclose(poses, poses[0], rtol=0, atol=1e-9)
    destination = options.movement.destination
    if destination is None or (isinstance(destination, str) and destination == MEAN):
        destination = MEAN if moves else None
    sensors, offsets = _bads_and_offsets(raws, options)
    warn(*sensors.warnings)
    bads = [name for raw in raws for name in raw.info["bads"]]
    bads += names_where(sensors.names, ~sensors.good)
    paths = [run.trajectory or at_rest(run.inst) for run in runs]
    path = join_trajectories(run_spans(raws), paths) if moves else None
    joined = Run(join_runs(raws, bads, offsets), path, head_pos, parts=run_spans(raws))
    time = replace(options.time, skip_by_annotation=[JOINT, *options.time.skipped])
    own = replace(options, time=time, movement=MovementOptions(None, destination))
    fit = fit_filter(joined, own, common_subspace=True)
    # The faults and episodes that it found lie on the joined recording's time axis.
    steps = (step.for_part(None) for step in fit.solution.steps)
    solution = replace(fit.solution, steps=[x for x in steps if x is not None])
    return replace(fit, options=replace(own, time=options.time), solution=solution)


def _at_own_position(fit: Fit, pose: FloatArray) -> Fit:
    """Return a common fit that leaves the head where one run has it.

    A run that had a pattern which the others lack would be known by it without fail. So
    they share one subspace, unless the head is too far off for that to hold its fields.
    """
    common = fit.geometry.destination
    recons = np.hstack([band.recon for band in fit.solution.bands])
    span = svd(recons)[0][:, : fit.rank or recons.shape[1]]

    def redirected(model: SpatialModel) -> SpatialModel:
        own = model.redirected(common, pose)
        if brain_distance(pose, common) > _NEAR:
            return own
        return replace(own, recon=span @ (span.T @ own.recon))

    return replace(
        fit,
        options=replace(fit.options, movement=MovementOptions()),
        geometry=replace(fit.geometry, destination=pose),
        least_squares=fit.least_squares.redirected(common, pose),
        solution=replace(fit.solution, bands=list(map(redirected, fit.solution.bands))),
    )


class VisitFit:
    """One filter for several runs. Without a destination, each stays where it is."""

    def __init__(self, runs: Sequence[Run], options: Options) -> None:
        if options.time.st_only:
            raise ValueError(
                f"{arg('st_only', True)} applies no spatial filter, so runs have "
                "nothing to share. Filter each with maxwell_filter_extended."
            )
        method = arg("method", options.method)
        log(f"Maxwell filtering of {len(runs)} runs in one fit, with {method}")
        check_alike(runs)
        self._channels = _common_channels([run.inst for run in runs])
        self._stay = options.movement.destination is None
        self._skipped = options.time.skipped
        alike = []
        with capture_warnings() as warnings:
            for number, run in enumerate(runs, 1):
                own, remapping = _with_channels(
                    run, *self._channels, f"run {number}", self._skipped
                )
                warn(*_differences(remapping, run.info, number))
                alike.append(own)
            self._head = _usual_head(alike)
            warn(*_other_heads(alike, self._head is not None))
            fit = _fit_joined([self._with_head(run) for run in alike], options)
        self._fit = with_record(fit, warnings, runs, is_common=True)
        # The components that the user has put back, and those taken out.
        self.edits: tuple[Sequence[int], Sequence[int]] = ((), ())

    @property
    def components(self) -> Sequence[Component]:
        """Those that can be overruled, as the fit has decided on them."""
        solution = self._fit.solution
        is_one_band = not solution.edges or solution.main_band is not None
        return (
            solution.findings[0].components if solution.findings and is_one_band else ()
        )

    @property
    def scale(self) -> FloatArray:
        """What puts the channels of those components on one footing."""
        return self._fit.geometry.sensors.scale

    def _with_head(self, run: Run) -> Run:
        """Return a run that has no head as if the others' were in it."""
        if self._head is None or not _lacks_head(run):
            return run
        raw, (transform, dig) = sharing_data(run.inst), copy.deepcopy(self._head)
        set_info(raw.info, dev_head_t=transform, dig=dig)
        return replace(run, inst=raw)

    def _as_fitted(self, run: Run, what: str) -> tuple[Run, SensorRemapping]:
        run, remapping = _with_channels(run, *self._channels, what, self._skipped)
        read = self._fit.geometry.sensors.good_names
        if missing := [name for name in remapping.vacant if name in read]:
            raise ValueError(
                f"This recording has nothing in the places of {listed(missing)}, which "
                "the filter reads. Mark them bad in the runs."
            )
        return run, remapping

    def filter_run(self, run: Run, preload: bool) -> tuple[BaseRaw, MaxwellOperator]:
        """Return one of its runs at the destination, and that run's operator."""
        run = self._with_head(self._as_fitted(run, "this run")[0])
        if self._fit.follows_head and run.trajectory is None:
            run = replace(run, trajectory=at_rest(run.inst))  # for the same channels
        fit = self._fit
        if self._stay and fit.options.movement.destination is not None:
            fit = _at_own_position(fit, rigid(recorded_pose(run.info)))
        return apply_fit(fit, run, preload, self.edits)

    def filter_room(
        self, room: BaseRaw, preload: bool
    ) -> tuple[BaseRaw, MaxwellOperator]:
        """Filter an empty room as if the head were in it, at its mean position."""
        room, fit = placed(room.copy(), self._fit.options.sensors.table), self._fit
        check_input(room, fit.options.time, follows_head=False)
        info, what = fit.geometry.info, "the empty room"
        transform = info["dev_head_t"]
        # A filter that chooses anew for each position has the rank of the first run.
        if transform is not None and fit.harmonics is not None:
            transform = mne.Transform("meg", "head", fit.geometry.pose)
        if (grade := info.compensation_grade or 0) != (room.compensation_grade or 0):
            room.apply_gradient_compensation(grade, verbose="warning")
        run, remapping = self._as_fitted(
            Run(room, fingerprint=take_fingerprint(room)), what
        )
        warn(*(said := list(remapping.warnings(what, "the recording", has_head=False))))
        dig, transform = copy.deepcopy((info["dig"], transform))
        set_info(run.info, dev_head_t=transform, dig=dig)
        return apply_fit(self._fit, replace(run, warnings=said), preload, self.edits)
