"""Subtracting what worn sensors read of their own movement through the room's field."""

from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from mne.io import BaseRaw
from scipy import sparse
from scipy.ndimage import binary_opening
from scipy.spatial.transform import Rotation

from .._utils.arguments import arg
from .._utils.channels import find_names, meg_channels
from .._utils.linalg import (
    gram,
    orthonormal,
    svd,
    unit_columns,
    whitener,
)
from .._utils.log import log, warn
from .._utils.mne_private import read_samples
from .._utils.threads import map_work
from .._utils.types import FloatArray, IntArray, Span
from ..data.lazy import changed_raw
from ..data.recording import (
    BLOCK_SAMPLES,
    Recording,
    annotated,
    constant_channels,
    nan_channels,
    open_recording,
)
from ..data.spans import (
    blocks,
    cropped,
    evenly,
    overlaps,
    some_of,
    spread_indices,
    true_spans,
)
from ..forward.helmet import fit_helmet_sphere
from ..forward.sensors import is_squid, read_sensors
from ..movement.tracking import Tracking
from ..movement.trajectory import Trajectory
from .capture import MotionCapture
from .helmet_path import N_MEASURED, ORDER, HelmetPath, Mounting, find_mounting
from .response import (
    FIT_RATE,
    PRIORS,
    ResponseFit,
    group_means,
    local_fields,
    modelled_readings,
    reading_slopes,
)

_FRAME_RATE = 125.0  # Hz; the least rate at which the correction is computed
_BLOCK_SECONDS, _MOST_BLOCKS, _LEAST_SECONDS = 30.0, 8, 4.0
_MOST_CHANNELS = 102  # in one fit, whose cost rises with the cube of their number
_LEAST_EXPLAINED, _NOTABLE_LEAD, _NOTABLE_GAP = 0.5, 0.05, 0.1
# A helmet that turns by less, in rms radians, is still. A field may then drift by more,
# in T, before that shows a movement which the capture lacks.
_STILL_TURN, _QUIET_IF_TURNING, _QUIET_IF_STILL = np.radians(1), 5e-12, 2e-10
_WORN, _FAR = 0.7, 0.9  # shares of the changes in the room's field, and in all channels
UNCAPTURED = "BAD_motion_capture"
_STALL_SECONDS = 0.02
_LONGEST_TRUSTED = 0.15  # seconds without a pose, from which the fields tell it better
# The errors in a gap may be so many times those in so many stretches with a pose.
_OUT_OF_SAMPLE, _MOST_COMPARED = 3.0, 40
_N_DIRECTIONS, _N_ROUNDS, _FRAMES_AT_ONCE = 16, 2, 500


def _frames(recording: Recording, step: int, span: Span) -> FloatArray:
    """Return some frames, each the mean of ``step`` samples, as rows."""
    return group_means(recording.good(span[0] * step, span[1] * step).T, step)


class _Measured:
    """The terms up to order 2, as the sensors measure them, frame by frame."""

    def __init__(self, recording: Recording, fields: FloatArray, rate: float) -> None:
        self.step = step = max(1, int(recording.sfreq // rate))
        count, unmix = recording.n_times // step, np.linalg.pinv(fields[:, :N_MEASURED])
        self.weights = np.linalg.qr(fields[:, :N_MEASURED])[1]
        self.times = (
            recording.first_samp + step * np.arange(count) + (step - 1) / 2
        ) / recording.sfreq
        self.rate, self.is_clean = recording.sfreq / step, np.zeros(count, bool)
        for start, stop in recording.clean:
            self.is_clean[-(-start // step) : stop // step] = True
        is_recorded = np.zeros(count, bool)
        for start, stop in recording.unbroken:
            is_recorded[-(-start // step) : stop // step] = True

        self.recorded = true_spans(is_recorded)

        def measure(span: Span) -> FloatArray:
            return _frames(recording, step, span) @ unmix.T

        spans = blocks([(0, count)], 1 + BLOCK_SAMPLES // step)
        terms = np.vstack(map_work(measure, spans, "Measuring the room's field"))
        self.terms = np.array(
            [
                np.interp(self.times, self.times[is_recorded], x[is_recorded])
                for x in terms.T
            ]
        ).T


@dataclass(frozen=True)
class RoomTerms:
    """The room's field in the device frame, in any frames of a recording.

    Attributes
    ----------
    room, zero : array, shape (n_terms,)
        The field in the room's frame, and its mean in the device's.
    times : array, shape (n_frames,)
    lost : array of int
        The frames without a pose, in which the ``measured`` fields continue it.
    matrix : array, shape (n_measured, n_terms)
        From those to all terms. It ``misses`` by so much at the ``ends`` of the poses.
    """

    mounting: Mounting
    room: FloatArray
    zero: FloatArray
    times: FloatArray
    lost: IntArray
    measured: FloatArray
    matrix: FloatArray
    ends: IntArray
    misses: FloatArray

    def at(self, frames: IntArray) -> FloatArray:
        """Return the terms of some frames, as rows."""
        frames = frames.clip(0, len(self.times) - 1)
        terms = _of_poses(self, self.times[frames])
        if len(lost := frames[is_lost := np.isin(frames, self.lost)]):
            misses = [np.interp(lost, self.ends, x) for x in self.misses.T]
            measured = self.measured[np.searchsorted(self.lost, lost)]
            terms[is_lost] = measured @ self.matrix + np.transpose(misses)
        return terms


def _of_poses(fit: ResponseFit | RoomTerms, times: FloatArray) -> FloatArray:
    return fit.mounting.terms(times, fit.room[:, np.newaxis])[..., 0] - fit.zero


def _room_terms(fit: ResponseFit, measured: _Measured) -> RoomTerms:
    times, values = measured.times, measured.terms
    path = fit.mounting.path
    bridged = max(_LONGEST_TRUSTED, 2.5 * float(np.median(np.diff(path.times))))
    is_covered = path.covers(fit.mounting.camera_times(times), bridged)
    rows = np.flatnonzero(is_covered & measured.is_clean)
    rows = rows[spread_indices(len(rows), 4000)]
    own = values[rows] - values[rows].mean(axis=0)
    matrix = np.linalg.lstsq(own, _of_poses(fit, times[rows]), rcond=None)[0]
    ends = np.subtract(true_spans(is_covered), (0, 1)).ravel()
    misses = _of_poses(fit, times[ends]) - values[ends] @ matrix
    lost = np.flatnonzero(~is_covered)
    rest = lost, values[lost], matrix, ends, misses
    return RoomTerms(fit.mounting, fit.room, fit.zero, times, *rest)


@dataclass(frozen=True)
class _Gaps:
    """Finds the field in lost frames from all that the sensors read there.

    The low orders alone take the room's interference for movement. The response is not
    linear, so that adds fields which the filter has never seen. They get a Wiener
    estimate, with the response's slopes in each frame.
    """

    recording: Recording
    measured: _Measured
    local: FloatArray
    responses: FloatArray

    def _left(self, terms: RoomTerms, span: Span) -> FloatArray:
        """Return some frames less the model, as rows."""
        own, rate = terms.at(np.arange(span[0] - 1, span[1] + 1)), self.measured.rate
        model = modelled_readings(self.local, self.responses, own, rate)[:, 1:-1]
        return _frames(self.recording, self.measured.step, span) - model.T

    def _compare(
        self, terms: RoomTerms, known: Sequence[Span]
    ) -> tuple[FloatArray, FloatArray]:
        """Return what whitens all but the movement, and the likely errors of terms."""
        spans = some_of(evenly(known, 4 * self.measured.rate), _MOST_COMPARED)
        rests = [self._left(terms, x) for x in spans]
        misses = [
            terms.at(np.arange(*x)) - self.measured.terms[slice(*x)] @ terms.matrix
            for x in spans
        ]
        rest, miss = (
            np.vstack([x - x.mean(0) for x in own]) for own in (rests, misses)
        )
        whiten = whitener(gram(rest.T) / len(rest) + 1e-9 * np.diag(rest.var(0)))[1]
        # The errors that the sensors would read best.
        seen = svd(miss @ self.local[:, 2].T)[0][:, :_N_DIRECTIONS]
        return whiten, _OUT_OF_SAMPLE * miss.T @ seen / np.sqrt(len(miss))

    def filled(self, terms: RoomTerms) -> RoomTerms:
        """Return the terms with a better estimate of their lost frames."""
        is_lost = np.isin(np.arange(len(self.measured.times)), terms.lost)
        known = true_spans(self.measured.is_clean & ~is_lost)
        (whiten, errors), reach = self._compare(terms, known), self.measured.rate
        values = np.pad(terms.measured, ((0, 0), (0, errors.shape[1])))
        terms = replace(terms, measured=values, matrix=np.r_[terms.matrix, errors.T])
        changes, unit = self.local @ errors, np.eye(errors.shape[1])

        def improve(span: Span, edges: Sequence[Span], levels: FloatArray) -> None:
            frames = np.arange(*span)
            level = np.transpose(
                [np.interp(frames, np.mean(edges, 1), x) for x in levels]
            )
            at = np.searchsorted(terms.lost, frames), slice(N_MEASURED, None)
            for _ in range(_N_ROUNDS):
                own = terms.at(frames)
                slopes = whiten @ reading_slopes(
                    self.local, self.responses, own, changes
                )
                left = (self._left(terms, span) - level) @ whiten.T
                pull = np.einsum("tck,tc->tk", slopes, left) - values[at]
                normal = slopes.swapaxes(1, 2) @ slopes + unit
                values[at] += np.linalg.solve(normal, pull[..., np.newaxis])[..., 0]

        for start, stop in true_spans(is_lost):
            # Each channel has an offset of its own, which the nearest poses show.
            k = bisect(known, (start, start))
            before = [
                (max(a, b - round(reach)), b) for a, b in known[max(k - 1, 0) : k]
            ]
            after = [(a, min(b, a + round(reach))) for a, b in known[k : k + 1]]
            levels = np.transpose(
                [self._left(terms, x).mean(0) for x in before + after]
            )
            own = [x for _, x in overlaps(self.measured.recorded, start, stop)]
            for span in blocks(own, _FRAMES_AT_ONCE):
                improve(span, before + after, levels)
        return terms


@dataclass(frozen=True)
class MotionArtefact:
    """What some channels have read of their movement, throughout one recording.

    Attributes
    ----------
    terms : RoomTerms
        In frames of ``step`` samples.
    local : array, shape (n_channels, 6, n_terms)
    responses : array, shape (n_channels, n_regressors)
    segments : list of Span
        The stretches of the recording that are filtered.
    uncaptured : list of Span
        The stretches without a pose, which are cleaned less well, and marked.
    sentence : str
        What was done, for a methods paragraph.
    first : int
        Where the samples that are asked for begin, if the recording has been cropped.
    """

    names: list[str]
    terms: RoomTerms
    step: int
    local: FloatArray
    responses: FloatArray
    segments: Sequence[Span]
    uncaptured: Sequence[Span]
    sentence: str
    first: int = 0

    def cropped(self, first: int, length: int) -> "MotionArtefact":
        """Return it for a part of its recording."""
        spans = (cropped(x, first, length) for x in (self.segments, self.uncaptured))
        return replace(self, segments=next(spans), uncaptured=next(spans), first=first)

    def at(self, start: int, stop: int, sfreq: float) -> FloatArray:
        """Return its samples, by cubic interpolation between the frames."""
        places = (self.first + np.arange(start, stop) - (self.step - 1) / 2) / self.step
        before = np.floor(places).astype(int)
        frames = np.arange(before[0] - 2, before[-1] + 4)
        values = modelled_readings(
            self.local,
            self.responses,
            self.terms.at(frames),
            sfreq / self.step,
        )
        if self.step == 1:
            return values[:, 2:-3]
        x, nodes = places - before, range(-1, 3)
        weights = [
            np.prod([(x - m) / (k - m) for m in nodes if m != k], 0) for k in nodes
        ]
        columns = np.add.outer(before - before[0] + 2, nodes).ravel()
        matrix = sparse.csr_array(
            (np.transpose(weights).ravel(), columns, 4 * np.arange(len(x) + 1)),
            (len(x), len(frames)),
        )
        return np.asarray(matrix @ values.T).T


def _read_corrected(
    raw: BaseRaw, artefact: MotionArtefact, start: int, stop: int
) -> FloatArray:
    sfreq, rows = raw.info["sfreq"], find_names(artefact.names, raw.ch_names)
    reach = max(4, round(_STALL_SECONDS * sfreq))
    first, last = max(start - reach - 1, 0), min(stop + reach, raw.n_times)
    data, rows = read_samples(raw, first, last), rows[known := rows >= 0]
    out, own = data[:, start - first : stop - first].copy(), data[rows]
    # A sensor that has stalled reads no movement, and is later known by being flat.
    is_stalled = np.pad(own[:, 1:] == own[:, :-1], ((0, 0), (1, 0)))
    some = is_stalled.sum(axis=1) >= reach
    is_stalled[~some] = False
    is_stalled[some] = binary_opening(is_stalled[some], np.ones((1, reach)))
    for _, (a, b) in overlaps(artefact.segments, start, stop):
        out[rows, a - start : b - start] -= (
            artefact.at(a, b, sfreq)[known] * ~is_stalled[:, a - first : b - first]
        )
    return out


def without_motion(raw: BaseRaw, artefact: MotionArtefact, preload: bool) -> BaseRaw:
    """Return a recording from which its movement artefact is subtracted."""
    corrected = changed_raw(
        raw,
        partial(_read_corrected, raw, artefact),
        preload,
        "Subtracting the movement",
    )
    return annotated(corrected, artefact.uncaptured, UNCAPTURED)


def _open_worn(raw: BaseRaw, options: Tracking) -> tuple[Recording, FloatArray]:
    sensors = read_sensors(raw.info, options.sensors)
    names, skipped = sensors.good_names, options.skipped
    sensors = sensors.without(
        [*nan_channels(raw, names, skipped), *constant_channels(raw, names, skipped)]
    )
    chs = [ch for ch, is_good in zip(sensors.chs, sensors.good, strict=True) if is_good]
    local = local_fields(chs, fit_helmet_sphere(sensors.positions)[0])
    return open_recording(raw, sensors.good_names, skipped), local


def _check_nothing_moved(measured: _Measured, path: HelmetPath, share: float) -> None:
    """Refuse a capture that does not fit, unless there is little for it to explain."""
    start = (
        f"The motion capture explains {max(share, 0):.0%} of the field's slow changes, "
        "at its best timing"
    )
    turns = Rotation.from_matrix(path.at(path.times[::10])[0])
    turn = np.sqrt(np.mean((turns * turns.mean().inv()).magnitude() ** 2))
    size = np.linalg.norm(measured.terms[measured.is_clean, :3].std(axis=0))
    if size > (_QUIET_IF_TURNING if turn > _STILL_TURN else _QUIET_IF_STILL):
        raise ValueError(
            f"{start}, and those reach {1e12 * size:.0f} pT. It is another recording's "
            "take, or of another rigid body. Pass this recording's own; or, if the "
            f"changes are not from movement, leave {arg('motion')} out."
        )
    warn(f"{start}, so it is not used. The movement has left little to subtract.")


def fit_motion(
    raw: BaseRaw, motion: MotionCapture, options: Tracking
) -> MotionArtefact | None:
    """Fit what the movement explains, if the helmet has moved."""
    if any(map(is_squid, meg_channels(raw.info))):
        raise ValueError(
            f"{arg('motion')} is for sensors that are worn, and these lie in a Dewar. "
            f"Pass the head's positions as {arg('head_pos')}."
        )
    (recording, local), path = _open_worn(raw, options), HelmetPath.of(motion)
    if (
        min(np.diff(recording.clean).max(initial=0) / recording.sfreq, path.duration)
        < _LEAST_SECONDS
    ):
        raise ValueError(
            f"{arg('motion')} needs at least {_LEAST_SECONDS:g} s of capture, and as "
            "much of unbroken data outside BAD annotations. Leave it out."
        )
    measured = _Measured(recording, local[:, 2], _FRAME_RATE)
    times, rate = measured.times, measured.rate
    share, mounting, room = find_mounting(
        path, times, measured.terms, measured.is_clean, measured.weights
    )
    is_covered = path.covers(mounting.camera_times(times))
    spans = evenly(true_spans(is_covered & measured.is_clean), _BLOCK_SECONDS * rate)
    spans = [(a, b) for a, b in spans if b - a > _LEAST_SECONDS * rate / 2]
    if share < _LEAST_EXPLAINED or not spans:
        _check_nothing_moved(measured, path, share)
        return None
    spans, count = some_of(spans, _MOST_BLOCKS), max(1, round(rate / FIT_RATE))
    data = [group_means(_frames(recording, measured.step, x), count) for x in spans]
    fit = ResponseFit(mounting, room, [times[a:b] for a, b in spans], count)
    responses, n_groups = (
        np.empty((len(local), len(PRIORS))),
        -(-len(local) // _MOST_CHANNELS),
    )
    for group in range(n_groups):
        own = np.arange(len(local)) // 3 % n_groups == group  # each all over the head
        responses[own] = fit.responses(local[own], [x[:, own] for x in data], not group)
    terms = _room_terms(fit, measured)
    if len(terms.lost):
        terms = _Gaps(recording, measured, local, responses).filled(terms)
    is_lost = ~fit.mounting.path.covers(fit.mounting.camera_times(times))
    if abs(lead := fit.mounting.parameters[6]) > _NOTABLE_LEAD:
        warn(
            f"The motion capture fits the data {abs(lead):.2f} s "
            f"{'earlier' if lead > 0 else 'later'} than its trigger or start says, and "
            "is used at that timing. Check that it is this recording's take."
        )
    lost = [(a * measured.step, b * measured.step) for a, b in true_spans(is_lost)]
    missing = np.mean(is_lost)
    if lost:
        (warn if missing > _NOTABLE_GAP else log)(
            f"The motion capture has no pose for {missing:.0%} of the time. There the "
            f"movement is cleaned less well, and that is annotated {UNCAPTURED}."
        )
    sentence = (
        "The field that the sensors read by moving through the room was modelled from "
        f"a motion capture, with harmonics up to order {ORDER} and each sensor's "
        f"nonlinear response, and subtracted. It explained {share:.0%} of the slow "
        f"changes of a room field of {1e9 * np.linalg.norm(fit.room[:3]):.1f} nT."
    )
    log(sentence)
    if motion.source:
        sentence += f" The capture was read by motion = {motion.source}."
    return MotionArtefact(
        recording.names,
        terms,
        measured.step,
        local,
        responses,
        recording.segments,
        lost,
        sentence,
    )


def _far_share(
    recording: Recording, local: FloatArray, step: int, frames: IntArray
) -> float:
    """Return how much of the changes between frames is a field from far away.

    A magnet on a head that moves in a fixed helmet also follows the positions.
    """
    chosen = frames[spread_indices(len(frames), 100)]
    values = np.vstack([_frames(recording, step, (k, k + 1)) for k in chosen])
    changes = np.nan_to_num(np.diff(values, axis=0))
    far = changes @ orthonormal(unit_columns(local[:, 2, :N_MEASURED]))
    return float(np.sum(far**2) / np.sum(changes**2))


def check_not_worn(raw: BaseRaw, path: Trajectory, options: Tracking) -> None:
    """Refuse head positions that the room's field follows, as it does a worn array."""
    rows = np.flatnonzero((path.samples >= 0) & (path.samples < raw.n_times))
    if len(rows) < 10 or any(map(is_squid, meg_channels(raw.info))):
        return
    recording, local = _open_worn(raw, options)
    if not recording.unbroken or raw.n_times < _LEAST_SECONDS * recording.sfreq:
        return
    measured = _Measured(recording, local[:, 2], FIT_RATE)
    # Positions are compared a few times a second, or as often as there are any.
    rows = rows[
        np.unique(path.samples[rows] // (0.3 * recording.sfreq), return_index=True)[1]
    ]
    frames = (path.samples[rows] // measured.step).clip(max=len(measured.times) - 1)
    fields, moves = (
        np.diff(x, axis=0) for x in (measured.terms[frames, :3], path.rows[rows, :6])
    )
    basis = orthonormal(unit_columns(moves[:, moves.any(axis=0)]))
    if len(moves) < 2 * basis.shape[1] + 3 or not fields.any():
        return
    left = 1 - np.sum((basis.T @ fields) ** 2) / np.sum(fields**2)
    share = 1 - left * len(moves) / (len(moves) - basis.shape[1])
    if share <= _WORN or _far_share(recording, local, measured.step, frames) < _FAR:
        return
    message = (
        f"The poses in {arg('head_pos')} explain {share:.0%} of the changes in the "
        "room's field, so the sensors move with the head. Then "
        f"{arg('head_pos')}, which is for a fixed helmet, distorts the data. Leave it "
        f"out, or pass the poses as {arg('motion', ...)}."
    )
    if not options.matches_mne:
        raise ValueError(message)
    warn(message)
