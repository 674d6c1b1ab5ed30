"""Filtered samples of any stretch, in any order: all at once, or as a Raw is read."""

import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import mne
import numpy as np

from .._utils.channels import find_names, names_where, position_rows
from .._utils.linalg import triangular_factor
from .._utils.log import Progress, warn
from .._utils.mne_private import with_data
from .._utils.threads import call_context, share_work
from .._utils.types import FloatArray, Inst, IntArray, Read, Span
from ..data.bands import FilterBank
from ..data.lazy import FilteredRaw
from ..data.recording import Recording
from ..data.spans import Windows, as_rows, blocks, overlaps, some_of, subtract
from ..forward.poses import pose_matrix
from ..spatial.matrix import FilterMatrix
from ..spatial.model import SpatialFilter, SpatialModel, SubspaceSplit
from .compensation import Follower, Movement, position_weights
from .growth import RmsMonitor
from .tsss import (
    ExternalFields,
    TemporalStep,
    WindowPart,
    common_waveforms,
    common_waveforms_exact,
)

_BLOCKS_IN_MEMORY = 2
_N_TRIALS = 4  # blocks that are filtered at once, for the call itself to warn


@dataclass(frozen=True)
class Plan:
    """What is to be done to a recording.

    Attributes
    ----------
    written : array of int
        The channels that the filters write.
    at_rest : list of SpatialFilter
        The filter of each band, unless there is ``movement``.
    inputs, projected : list of array, array | None
        If channels are missing or projectors were applied: for each band, the matrix
        that makes the good channels from those read, and the projectors' patterns.
    marks : list of tuple
        The stretches that stay spoilt, each with its label.
    unusual : list of Span
        Those that hold no measurement or a brief artefact. No later step learns there.
    zeroes_skipped : bool
        Whether skipped stretches come out as zeros, and not as they were.
    rest_of : list of Plan
        If there are any, the channels that are read get what those leave of the input.
    """

    recording: Recording
    written: IntArray
    at_rest: Sequence[SpatialFilter]
    bands: FilterBank
    temporal: TemporalStep | None = None
    movement: Movement | None = None
    monitor: RmsMonitor | None = None
    inputs: Sequence[FloatArray] | None = None
    projected: FloatArray | None = None
    marks: Sequence[tuple[Span, str]] = ()
    unusual: Sequence[Span] = ()
    zeroes_skipped: bool = False
    rest_of: Sequence["Plan"] = ()

    def marking(self, spans: Sequence[Span], label: str) -> "Plan":
        """Return the plan with more stretches that stay spoilt."""
        return replace(self, marks=[*self.marks, *((x, label) for x in spans)])

    def read_rows(self, matrix: FilterMatrix) -> IntArray:
        """Return which of the matrix's good channels are read."""
        return find_names(self.recording.names, names_where(matrix.names, matrix.good))

    def output_rows(self, matrix: FilterMatrix, band: int) -> FloatArray:
        """Return rows whose signals have the mean power of a band's output, in T."""
        written = [self.recording.info["ch_names"][k] for k in self.written]
        scale = matrix.scale[find_names(written, matrix.names)] / matrix.scale.max()
        recon, unmix, _ = self.at_rest[band]
        factor = triangular_factor(scale[:, np.newaxis] * recon)
        return np.asarray(factor @ unmix / np.sqrt(len(scale)))

    @property
    def adds_positions(self) -> bool:
        """Whether the output gets the nine head-position channels."""
        is_spatial = not (self.temporal and self.temporal.options.st_only)
        return self.movement is not None and is_spatial

    @property
    def n_channels(self) -> int:
        """Number of channels in the output."""
        is_new = self.adds_positions and position_rows(self.recording.info) is None
        return int(self.recording.info["nchan"]) + 9 * is_new


def _split_at(
    temporal: TemporalStep, model: SpatialModel, pose: bytes
) -> SubspaceSplit:
    return temporal.for_run(model.subspace_split(np.frombuffer(pose).reshape(4, 4)))


def _read_part(
    recording: Recording, external: ExternalFields, *span: int
) -> WindowPart:
    return WindowPart(recording.good(*span), external)


class Stream:
    """Carries out a plan, remembering what neighbouring blocks share. One thread."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        # tSSS reads a window ahead of the output, and overlapping windows half more.
        reach = 2 * plan.temporal.length if plan.temporal else 0
        self._recording = plan.recording.remembering(reach + 4 * plan.bands.margin)
        channels = np.arange(plan.recording.info["nchan"])
        self._others = np.setdiff1d(channels, plan.written)
        self._skipped = subtract([(0, plan.recording.n_times)], plan.recording.segments)
        self._unbroken = plan.recording.unbroken
        own = position_rows(plan.recording.info)
        self._positions = slice(len(channels), None) if own is None else own
        self._follower, self._parts = None, list(map(Stream, plan.rest_of))
        if plan.movement is not None and plan.adds_positions:
            self._follower = Follower(plan.movement)
        if plan.movement is not None and plan.temporal is not None:
            model = plan.movement.model.least_squares
            self._split_at = lru_cache(4)(partial(_split_at, plan.temporal, model))
        if plan.temporal is not None:
            read = partial(_read_part, self._recording, plan.temporal.external)
            self._part = lru_cache(2)(read)
        # What tSSS found in the windows around the last stretch, by first sample.
        self._artefacts: dict[int, tuple[FloatArray, FloatArray]] = {}

    def fill(self, out: FloatArray, start: int, stop: int) -> None:
        """Write all output channels of a stretch into ``out``."""
        plan, recording = self.plan, self._recording
        rows = as_rows(plan.written)
        n_in = recording.info["nchan"]

        def columns(span: Span) -> slice:
            return slice(span[0] - start, span[1] - start)

        if len(self._others):
            out[self._others] = recording.read(start, stop)[self._others]
        out[n_in:] = 0.0
        for _, span in overlaps(self._skipped, start, stop):
            out[rows, columns(span)] = (
                0.0 if plan.zeroes_skipped else recording.read(*span)[rows]
            )
        for segment, span in overlaps(recording.segments, start, stop):
            target = out[rows, columns(span)] if isinstance(rows, slice) else None
            filtered = self._filtered(segment, *span, target)
            if filtered is not target:
                out[rows, columns(span)] = filtered
            if plan.movement is not None and plan.adds_positions:
                out[self._positions, columns(span)] = plan.movement.positions(*span)
            for _, gap in overlaps(recording.gaps, *span):
                out[rows, columns(gap)] = np.nan
        if self._parts:
            out[recording.picks] = recording.read(start, stop)[recording.picks]
        for part in self._parts:
            part.fill(
                taken := np.empty((part.plan.n_channels, stop - start)), start, stop
            )
            out[recording.picks] -= taken[recording.picks]
        if plan.monitor is not None:
            plan.monitor.record(start, recording.read(start, stop), out)

    def _filtered(
        self, segment: Span, start: int, stop: int, out: FloatArray | None
    ) -> FloatArray:
        """Return a stretch of the written channels: in ``out``, if that is quicker."""
        temporal, good = self.plan.temporal, self._recording.good
        if temporal is None:
            return self._spatial(good, start, stop, out)
        windows = temporal.windows(segment)
        if temporal.options.st_only:
            return self._cleaned(self._as_recorded, windows, start, stop)
        if temporal.options.st_fixed:
            cleaned = partial(self._cleaned, good, windows)
            return self._spatial(cleaned, start, stop, out)
        return self._cleaned(partial(self._spatial, good), windows, start, stop)

    def _as_recorded(self, start: int, stop: int) -> FloatArray:
        data = self._recording.read(start, stop).copy()
        good, temporal = self._recording.good(start, stop), self.plan.temporal
        if temporal and temporal.decoupler is not None:
            good = temporal.decoupler @ good
        data[self._recording.picks] = good
        for _, (first, last) in overlaps(self._recording.gaps, start, stop):
            data[:, first - start : last - start] = 0.0
        return data[as_rows(self.plan.written)]

    def _spatial(
        self, signal: Read, start: int, stop: int, out: FloatArray | None = None
    ) -> FloatArray:
        """Apply each band's filter, following the head if it moves."""
        plan = self.plan
        if len(plan.at_rest) == 1 and self._follower is None:
            return plan.at_rest[0](signal(start, stop), out)
        if out is None:
            out = np.empty((len(plan.written), stop - start))
        for first, last in subtract(
            [(start, stop)], [x for _, x in overlaps(self._unbroken, start, stop)]
        ):
            out[:, first - start : last - start] = 0.0
        for unbroken, (first, last) in overlaps(self._unbroken, start, stop):
            bands = list(plan.bands.split(signal, unbroken, first, last))
            # Blending moments, not channels, leaves one large product.
            if self._follower is None:
                pairs = zip(plan.at_rest, bands, strict=True)
                moments = np.vstack([part.moments(band) for part, band in pairs])
                recon = np.hstack([part.recon for part in plan.at_rest])
            else:
                if plan.inputs is not None:
                    bands = [x @ y for x, y in zip(plan.inputs, bands, strict=True)]
                moments = self._follower.moments(bands, first, last)
                recon = self._follower.recon
            np.matmul(recon, moments, out=out[:, first - start : last - start])
        return out

    def _cleaned(
        self, signal: Read, windows: Windows, start: int, stop: int
    ) -> FloatArray:
        """Subtract from a signal what tSSS finds in the windows around it."""
        data = signal(start, stop)
        found, known, self._artefacts = [], self._artefacts, {}
        for index in windows.meeting(start, stop):
            first, last = windows[index]
            artefact = known.get(first) or self._artefact(signal, windows, index)
            patterns, waveforms = self._artefacts[first] = artefact
            if len(waveforms):
                shared = max(first, start), min(last, stop)
                part = np.zeros((len(waveforms), stop - start))
                part[:, shared[0] - start : shared[1] - start] = waveforms[
                    :, shared[0] - first : shared[1] - first
                ]
                found.append((patterns, part))
        if not found:
            return data
        removed = np.hstack([x for x, _ in found]) @ np.vstack([x for _, x in found])
        return np.subtract(data, removed, out=removed)

    def _artefact(
        self, signal: Read, windows: Windows, index: int
    ) -> tuple[FloatArray, FloatArray]:
        """Return a window's artefact as patterns, and their weighted waveforms."""
        start, temporal = windows[index][0], self.plan.temporal
        assert temporal is not None
        waveforms, patterns = self._waveforms(temporal, windows, index)
        if not len(waveforms):
            return np.empty(0), waveforms
        if (
            patterns is None
            or not temporal.options.st_fixed
            or temporal.options.st_only
        ):
            pieces = windows.pieces(index)
            parts = np.split(waveforms, [x - start for x, _ in pieces[1:]], axis=1)
            pairs = zip(pieces, parts, strict=True)
            patterns = np.sum([signal(*x) @ y.T for x, y in pairs], axis=0)
        if temporal.protected is not None:
            patterns, waveforms = temporal.protected.spared(patterns, waveforms)
        return patterns, waveforms * windows.weights(index)

    def _moving_parts(self, movement: Movement, start: int, stop: int) -> FloatArray:
        """Return the internal signal and the residual, split as the head moves."""
        parts = np.zeros((2, len(self._recording.picks), stop - start))
        path = movement.trajectory
        for index, span, weights in position_weights(
            path, movement.model.interp, start, stop
        ):
            at = slice(span[0] - start, span[1] - start)
            split = self._split_at(pose_matrix(path.rows[index]).tobytes())
            signals = split.coordinates @ self._recording.good(*span) * weights
            k = split.internal.shape[1]
            parts[0, :, at] += split.internal @ signals[:k]
            parts[1, :, at] += split.residual @ signals[k:]
        return parts

    def _waveforms(
        self, temporal: TemporalStep, windows: Windows, index: int
    ) -> tuple[FloatArray, FloatArray | None]:
        span, movement = windows[index], self.plan.movement
        if movement is not None and not temporal.options.st_fixed:
            inner, rest = self._moving_parts(movement, *span)
            return common_waveforms_exact(
                inner, rest, temporal.options.st_correlation, len(rest)
            ), None
        split = temporal.split
        if movement is not None:
            split = self._split_at(movement.trajectory.mean_pose(*span).tobytes())

        pieces = [self._part(*x) for x in windows.pieces(index)]
        return common_waveforms(split, pieces, temporal.options.st_correlation)


def _filtered_block(stream: Stream, start: int, stop: int) -> FloatArray:
    plan = stream.plan
    out = np.empty((plan.n_channels, stop - start))
    with call_context():
        stream.fill(out, start, stop)
        if plan.monitor is not None and stop == plan.recording.n_times:
            warn(*plan.monitor.new_warnings())
    return out


class CachingReader:
    """A reader that filters whole blocks, and keeps those that will be read again."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._lock = plan, threading.Lock()
        self._read = lru_cache(_BLOCKS_IN_MEMORY)(
            partial(_filtered_block, Stream(plan))
        )
        self._on_disk: dict[Span, FloatArray] = {}
        self._last_partial_read: Span | None = None
        self.progress: Progress | None = None

    def __reduce__(self) -> tuple[type, tuple[Plan]]:
        return CachingReader, (self._plan,)

    def __deepcopy__(self, memo: dict[int, object]) -> "CachingReader":
        return CachingReader(self._plan)  # a plan never changes

    def _block(self, span: Span) -> FloatArray:
        return self._on_disk[span] if span in self._on_disk else self._read(*span)

    def _keep_on_disk(self, spans: list[Span]) -> None:
        """Put blocks in a file without a name, which goes when they do."""
        # Without room for it the blocks are computed again, which is only slower.
        with suppress(OSError), tempfile.TemporaryFile() as file:
            for span in spans:
                file.write(self._block(span).data)
            file.flush()
            values, n = np.memmap(file, float, "r"), self._plan.n_channels
            parts = np.split(values, [n * (x - spans[0][0]) for x, _ in spans[1:]])
            self._on_disk = {
                span: x.reshape(n, -1) for span, x in zip(spans, parts, strict=True)
            }

    def __call__(
        self, start: int, stop: int, n_channels: int
    ) -> Iterator[tuple[int, FloatArray]]:
        """Yield the stretch in blocks, each with its offset from ``start``."""
        size = self._plan.bands.block_samples
        end = min(-(-stop // size) * size, self._plan.recording.n_times)
        spans = blocks([(start - start % size, end)], size)
        # resample(), describe() and users' loops read one channel after another,
        # and each read would filter all of them.
        if len(spans) > _BLOCKS_IN_MEMORY and 4 * n_channels < self._plan.n_channels:
            with self._lock:
                is_kept = self._on_disk.keys() >= set(spans)
                if self._last_partial_read == (start, stop) and not is_kept:
                    self._keep_on_disk(spans)
                self._last_partial_read = start, stop
        for first, last in spans:
            with self._lock:
                block = self._block((first, last))
            if self.progress is not None:
                self.progress.update(last)
            yield max(first - start, 0), block[:, max(start - first, 0) : stop - first]


def run_plan(inst: Inst, plan: Plan, info: mne.Info, preload: bool) -> Inst:
    """Carry out a plan now, or on demand, under the given info."""
    everything, size = [(0, plan.recording.n_times)], plan.bands.block_samples
    data: FloatArray = np.empty((plan.n_channels, plan.recording.n_times * preload))

    def work(spans: Iterator[Span]) -> None:
        stream = Stream(plan)
        for start, stop in spans:
            stream.fill(data[:, start:stop], start, stop)

    if preload:
        share_work(work, blocks(everything, size), "Filtering")
    else:
        stream = Stream(plan)
        for start, stop in some_of(blocks(plan.recording.segments, size), _N_TRIALS):
            with suppress(ValueError):  # bad samples are refused if they are read
                stream.fill(np.empty((plan.n_channels, stop - start)), start, stop)
    if plan.monitor is not None:
        warn(*plan.monitor.new_warnings())
    if not preload:
        return FilteredRaw(inst, info, CachingReader(plan))
    if isinstance(inst, mne.BaseEpochs):
        data = data.reshape(len(data), len(inst), -1).swapaxes(0, 1).copy()
    return with_data(inst, data, info)
