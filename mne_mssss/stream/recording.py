"""Raw, Epochs and Evoked as one run of samples, and stretches and windows on it."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

import mne
import numpy as np
from mne.io import BaseRaw

from .._utils.channels import find_names, names_where
from .._utils.log import share_work
from .._utils.mne_private import ComputedRaw, annotated_spans, read_samples, with_data
from .._utils.types import BoolArray, Data, FloatArray, Inst, IntArray, Read, Span
from ..forward.sensors import Sensors
from ..options import DEFAULT_SKIPPED

# Long enough for efficient products, short enough to stay near the processor.
BLOCK_SAMPLES = 2048
# Standard errors, spectra and dipole amplitudes come as Evoked too.
_FIELD_KINDS = (
    "average",
    "single_epoch",
    "partial_average",
    "alternating_subaverage",
    "sample_cut_out_by_graph",
)
_EXCERPT_SAMPLES, _N_EXCERPTS = 128, 16
# In T. No MEG sensor has such a range, and none is so quiet.
_LARGEST_FIELD, _SMALLEST_FIELD = 1e-5, 1e-20


def subtract(spans: Sequence[Span], holes: Sequence[Span]) -> list[Span]:
    """Cut holes out of sorted spans; a hole of no length still divides its span."""
    holes, parts = sorted(holes), []
    for start, stop in spans:
        for first, last in holes:
            if first < stop and last > start:
                parts.append((start, first))
                start = last
        parts.append((start, stop))
    return [(start, stop) for start, stop in parts if start < stop]


def union(spans: Sequence[Span]) -> list[Span]:
    """Return sorted spans, of which those that touch or overlap are made one."""
    merged: list[Span] = []
    for start, stop in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(stop, merged[-1][1])
        else:
            merged.append((start, stop))
    return merged


def overlaps(
    spans: Sequence[Span], start: int, stop: int
) -> Iterator[tuple[Span, Span]]:
    """Yield each of the sorted spans that meets a stretch, and the part shared."""
    for index in range(bisect_right(spans, start, key=lambda s: s[1]), len(spans)):
        first, last = spans[index]
        if first >= stop:
            return
        yield spans[index], (max(first, start), min(last, stop))


def blocks(spans: Sequence[Span], size: int) -> list[Span]:
    """Divide spans into blocks of at most ``size`` samples."""
    return [
        (first, min(first + size, stop))
        for start, stop in spans
        for first in range(start, stop, size)
    ]


def on_grid(
    spans: Sequence[Span], size: int, first_samp: int, least: int = 1
) -> list[Span]:
    """Divide spans where the acquisition's sample count is a multiple of ``size``.

    Cropping a recording then leaves the blocks where they were. No division comes
    nearer than ``least`` to the end of a span.
    """
    parts: list[Span] = []
    for start, stop in spans:
        first = start + least + -(start + least + first_samp) % size
        parts += pairwise([start, *range(first, stop - least + 1, size), stop])
    return [(start, stop) for start, stop in parts if start < stop]


def true_spans(mask: BoolArray) -> list[Span]:
    """Return the runs of samples at which a mask is true."""
    limits = np.flatnonzero(np.diff(np.r_[False, mask, False]))
    return [(int(first), int(last)) for first, last in limits.reshape(-1, 2)]


def as_rows(picks: IntArray) -> slice | IntArray:
    """Return a slice for consecutive channels, so that indexing copies nothing."""
    if len(picks) and np.array_equal(picks, np.arange(picks[0], picks[0] + len(picks))):
        return slice(int(picks[0]), int(picks[-1]) + 1)
    return picks


@dataclass(frozen=True)
class Windows:
    """Windows over a span whose weights sum to one; the last takes what is left."""

    span: Span
    length: int
    overlap: int

    @property
    def step(self) -> int:
        """Samples from one window's start to the next."""
        return self.length - self.overlap

    def __len__(self) -> int:
        return max(0, (self.span[1] - self.span[0] - self.length) // self.step + 1)

    def __getitem__(self, index: int) -> Span:
        if not 0 <= index < len(self):
            raise IndexError(index)
        start = self.span[0] + index * self.step
        return start, self.span[1] if index == len(self) - 1 else start + self.length

    def spans(self) -> list[Span]:
        """Return all the windows."""
        return [self[index] for index in range(len(self))]

    def meeting(self, start: int, stop: int) -> range:
        """Return the indices of the windows that reach into a stretch."""
        first = max(0, (start - self.span[0] - self.length) // self.step + 1)
        last = (stop - 1 - self.span[0]) // self.step
        return range(max(0, min(first, len(self) - 1)), min(last + 1, len(self)))

    def pieces(self, index: int) -> list[Span]:
        """Divide a window where its neighbours begin and end."""
        start, stop = self[index]
        cuts = sorted({start, start + self.overlap, start + self.step, stop})
        return list(pairwise(cuts))

    def weights(self, index: int) -> FloatArray:
        """Return a Hann window that stays at one towards the ends of the span."""
        start, stop = self[index]
        weights = np.ones(stop - start)
        rise = np.sin(np.linspace(0, np.pi / 2, self.overlap, endpoint=False)) ** 2
        if index > 0:
            weights[: self.overlap] = rise
        if index < len(self) - 1:
            weights[self.step :] = 1 - rise
        return weights


def evenly(spans: Sequence[Span], size: float) -> list[Span]:
    """Divide each span into equal parts of about a size."""
    parts: list[Span] = []
    for start, stop in spans:
        count = max(1, round((stop - start) / size))
        parts += pairwise(np.linspace(start, stop, count + 1).astype(int).tolist())
    return parts


def some_of(spans: Sequence[Span], count: int) -> list[Span]:
    """Return up to ``count`` of the spans, at even steps from the first to the last."""
    chosen = np.linspace(0, len(spans) - 1, count).astype(int)
    return [spans[index] for index in np.unique(chosen)]


def spread_indices(count: int, wanted: int) -> IntArray:
    """Return up to ``wanted`` indices, each in the middle of its share of them all."""
    chosen = min(max(wanted, 1), count)
    return ((np.arange(chosen) + 0.5) * count / chosen).astype(int)


@dataclass(frozen=True)
class Recording:
    """Samples, and the stretches into which they fall.

    Attributes
    ----------
    source : Raw | array, shape (n_channels, n_times)
    picks : array of int
        The channels that :meth:`good` returns.
    segments : list of Span
        Unbroken stretches, each filtered on its own.
    clean : list of Span
        Their parts outside BAD annotations, which fits may use.
    gaps : list of Span
        Non-finite samples under BAD annotations.
    times : array | None
        The times within each epoch; None for Raw.
    cache : callable | None
        Reads whole blocks, and remembers the last few.
    offsets : dict | None
        For each segment, a column that :meth:`good` subtracts.
    repair : callable | None
        From a reader and a stretch, to that stretch without the sensors' faults.
    """

    source: BaseRaw | FloatArray
    info: mne.Info
    picks: IntArray
    segments: list[Span]
    clean: list[Span]
    gaps: list[Span]
    times: FloatArray | None = None
    label: str = "recording"
    cache: Read | None = None
    offsets: dict[Span, FloatArray] | None = None
    repair: Callable[[Read, int, int], FloatArray] | None = None

    @property
    def n_times(self) -> int:
        """Number of samples."""
        source = self.source
        return int(source.n_times if isinstance(source, BaseRaw) else source.shape[1])

    @property
    def sfreq(self) -> float:
        """Sampling rate in Hz."""
        return float(self.info["sfreq"])

    @property
    def first_samp(self) -> int:
        """The acquisition's count at the first sample."""
        return int(self.source.first_samp) if isinstance(self.source, BaseRaw) else 0

    @property
    def original(self) -> "Recording":
        """The recording at the rate at which it was sampled."""
        return self

    @property
    def unbroken(self) -> list[Span]:
        """The segments, less the gaps."""
        return subtract(self.segments, self.gaps)

    @property
    def names(self) -> list[str]:
        """The picked channels."""
        return [self.info["ch_names"][pick] for pick in self.picks]

    def excerpt(
        self, count: int = _N_EXCERPTS, length: int = _EXCERPT_SAMPLES
    ) -> list[Span]:
        """Return up to ``count`` short stretches from all over the clean samples."""
        spans = blocks(self.clean, length)
        return some_of(spans, count) if spans else []

    def remembering(self, n_samples: int) -> "Recording":
        """Return a reader, for one thread, that keeps recent samples from disk."""
        if not isinstance(self.source, BaseRaw) or self.source.preload:
            return self
        return replace(
            self, cache=lru_cache(n_samples // BLOCK_SAMPLES + 2)(self._load)
        )

    def _load(self, start: int, stop: int) -> FloatArray:
        if not isinstance(self.source, BaseRaw):
            return self.source[:, start:stop]
        try:
            return read_samples(self.source, start, stop)
        except (ValueError, RuntimeError, AttributeError, EOFError) as error:
            if not any(self.source.filenames):
                raise
            raise ValueError(
                f"{self.source.filenames[0]} cannot be read at "
                f"{start / self.sfreq:.1f} s ({error}). The file is truncated or "
                "damaged; copy it again from its source."
            ) from error

    def read(self, start: int, stop: int) -> FloatArray:
        """Return all channels. The result may be the user's own data: do not write."""
        if self.cache is None:
            return self._load(start, stop)
        parts = []
        for first in range(start - start % BLOCK_SAMPLES, stop, BLOCK_SAMPLES):
            last = min(first + BLOCK_SAMPLES, self.n_times)
            block = self.cache(first, last)
            parts.append(block[:, max(start - first, 0) : stop - first])
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def _picked(self, start: int, stop: int) -> FloatArray:
        return self.read(start, stop)[as_rows(self.picks)]

    def good(self, start: int, stop: int) -> FloatArray:
        """Return the picked channels, checked to be finite, with zeros in the gaps."""
        if self.repair is None:
            data = self._picked(start, stop)
        else:
            data = self.repair(self._picked, start, stop)
        if self.offsets is not None:
            data = data.copy()
            for segment, (first, last) in overlaps(self.segments, start, stop):
                data[:, first - start : last - start] -= self.offsets[segment]
        if gaps := list(overlaps(self.gaps, start, stop)):
            data = data.copy()
            for _, (first, last) in gaps:
                data[:, first - start : last - start] = 0.0
        with np.errstate(invalid="ignore"):
            finite = np.isfinite((data @ np.ones(stop - start)).sum())
        if not finite:
            sample, row = np.argwhere(~np.isfinite(data.T))[0]
            raise ValueError(
                f"Channel {self.info['ch_names'][self.picks[row]]} of the "
                f"{self.label} has a non-finite sample (NaN or infinity) at "
                f"{self._when(start + sample)}. Mark the channel bad, or "
                + (
                    "cover the stretch with a BAD annotation: see "
                    "mne.preprocessing.annotate_nan."
                    if self.times is None
                    else "drop the epoch."
                )
            )
        return data

    def _when(self, sample: int) -> str:
        if self.times is None:
            return f"{sample / self.sfreq:.3f} s"
        epoch, index = divmod(sample, len(self.times))
        return f"{self.times[index]:.3f} s in epoch {epoch}"

    def between(self, tmin: float | None, tmax: float | None) -> "Recording":
        """Restrict the clean stretches to a time range, of the run or of each epoch."""
        zero, period = 0.0, self.n_times
        if self.times is not None:
            zero, period = float(self.times[0]), len(self.times)
        first = 0 if tmin is None else max(0, round((tmin - zero) * self.sfreq))
        last = period if tmax is None else round((tmax - zero) * self.sfreq) + 1
        clean = [
            shared
            for at in range(0, self.n_times, period)
            for _, shared in overlaps(self.clean, at + first, at + min(last, period))
        ]
        return replace(self, clean=subtract(clean, []))


@dataclass(frozen=True)
class Reader:
    """The samples of a Raw that is computed on demand, by a function of a stretch."""

    read: Read

    def __deepcopy__(self, memo: dict[int, object]) -> "Reader":
        return self  # a copy of the Raw is not to copy the recording behind it

    def __call__(
        self, start: int, stop: int, n_channels: int
    ) -> Iterator[tuple[int, FloatArray]]:
        """Yield all channels in blocks, each with its offset from ``start``."""
        for first, last in blocks([(start, stop)], 4 * BLOCK_SAMPLES):
            yield first - start, self.read(first, last)


def computed_raw(
    source: BaseRaw, info: mne.Info, read: Read, n_times: int | None = None
) -> BaseRaw:
    """Return a Raw with the times and annotations of a source, and other samples."""
    return ComputedRaw(source, info, Reader(read), n_times)


def changed_raw(raw: BaseRaw, read: Read, preload: bool, label: str) -> BaseRaw:
    """Return a recording with other samples, computed now or on demand."""
    if not preload:
        return computed_raw(raw, raw.info.copy(), read)
    data = np.empty((raw.info["nchan"], raw.n_times))

    def work(spans: Iterator[Span]) -> None:
        for start, stop in spans:
            data[:, start:stop] = read(start, stop)

    share_work(work, blocks([(0, int(raw.n_times))], 2 * BLOCK_SAMPLES), label)
    return with_data(raw, data, raw.info.copy())


def find_segments(raw: BaseRaw, skip: Sequence[str]) -> list[Span]:
    """Return the stretches between the annotations that break a recording."""
    return subtract([(0, int(raw.n_times))], annotated_spans(raw, skip))


def annotated(inst: Inst, spans: Sequence[Span], label: str) -> Inst:
    """Mark stretches in our own copy of a recording."""
    for start, stop in spans:
        sfreq = inst.info["sfreq"]
        onset = inst.first_time + start / sfreq
        inst.annotations.append(onset, (stop - start) / sfreq, label)
    return inst


def count_clean(recording: Recording, least: int = 2) -> int:
    """Return the number of samples that a fit may use, if there are enough."""
    count = sum(stop - start for start, stop in recording.clean)
    if count < least:
        raise ValueError(
            f"The {recording.label} has {count} samples outside BAD annotations, and "
            f"this fit needs at least {least}. Use more data, or fewer annotations."
        )
    return count


def variation(data: FloatArray, segments: IntArray) -> FloatArray:
    """Return data about the mean of each segment; ``segments`` rises along time."""
    _, starts, counts = np.unique(segments, return_index=True, return_counts=True)
    means = np.add.reduceat(data, starts, axis=1) / counts
    return data - np.repeat(means, counts, axis=1)


def _as_recording(inst: Data, names: Sequence[str], skip: Sequence[str]) -> Recording:
    picks = find_names(names, inst.ch_names)
    if isinstance(inst, BaseRaw):
        segments = find_segments(inst, skip)
        clean = subtract(segments, annotated_spans(inst, ["bad"]))
        return Recording(inst, inst.info, picks, segments, clean, [])
    is_average = isinstance(inst, mne.Evoked)
    if is_average and inst.kind not in _FIELD_KINDS:
        raise ValueError(
            f"This Evoked is of the kind {inst.kind!r}, so it holds no magnetic "
            "fields. Filter the Raw or the Epochs, and compute it from the result."
        )
    epochs = inst.data[None] if is_average else inst.get_data(copy=False)
    if not len(epochs):
        raise ValueError("There are no epochs left to filter. Check the drop log.")
    data = epochs.transpose(1, 0, 2).reshape(epochs.shape[1], -1)
    segments = blocks([(0, data.shape[1])], epochs.shape[2])
    return Recording(data, inst.info, picks, segments, segments, [], inst.times)


def open_recording(
    inst: Data,
    names: Sequence[str],
    skip: Sequence[str] = DEFAULT_SKIPPED,
    label: str = "recording",
) -> Recording:
    """Prepare to read the named channels of Raw, loaded Epochs or Evoked."""
    recording, gaps = replace(_as_recording(inst, names, skip), label=label), []
    bad = annotated_spans(inst, ["bad"]) if isinstance(inst, BaseRaw) else []
    for start, stop in blocks(union(bad), 10_000):
        data = recording.read(start, stop)[recording.picks]
        broken = np.asarray(~np.isfinite(data).all(axis=0))
        gaps += [(start + first, start + last) for first, last in true_spans(broken)]
    if np.iscomplexobj(recording.read(0, 1)):
        raise ValueError("The data are complex. Filter before the Hilbert transform.")
    return replace(recording, gaps=gaps)


def signal_and_offsets(recording: Recording) -> tuple[FloatArray, FloatArray]:
    """Return an excerpt about its segments' means, and the first of those means."""
    spans = replace(recording, clean=recording.clean or recording.segments).excerpt()
    parts = [recording.good(*span) for span in spans]
    starts = [start for start, _ in recording.segments]
    owners = np.searchsorted(starts, [start for start, _ in spans], "right")
    data = np.hstack(parts)
    varying = variation(data, np.repeat(owners, [x.shape[1] for x in parts]))
    return varying, data[:, 0] - varying[:, 0]


def _unchecked_excerpt(
    inst: Data, names: Sequence[str], skipped: Sequence[str], count: int = _N_EXCERPTS
) -> FloatArray:
    recording, parts = _as_recording(inst, names, skipped), []
    with suppress(ValueError):  # a damaged file is refused when it is filtered
        parts = [recording.read(*x)[recording.picks] for x in recording.excerpt(count)]
    return np.hstack([np.zeros((len(names), 0)), *parts])


def nan_channels(inst: Data, names: Sequence[str], skipped: Sequence[str]) -> list[str]:
    """Return those of the named channels that hold no number, unless most do not."""
    if np.isfinite(_unchecked_excerpt(inst, names, skipped, 1)).all():
        return []
    is_empty = np.isfinite(_unchecked_excerpt(inst, names, skipped)).sum(axis=1) == 0
    return names_where(names, is_empty) if is_empty.mean() < 0.5 else []


def constant_channels(
    inst: Data, names: Sequence[str], skipped: Sequence[str]
) -> list[str]:
    """Return those of the named channels that never change, unless most do not."""
    data = _unchecked_excerpt(inst, names, skipped)
    is_constant = (data == data[:, :1]).all(axis=1)
    return names_where(names, is_constant) if is_constant.mean() < 0.5 else []


def _unit_warnings(data: FloatArray) -> Iterator[str]:
    size = np.median(data.std(axis=1)) if data.size else 0.0
    start = f"The MEG channels vary by about {size:.2g}, which is no field in T."
    if size > _LARGEST_FIELD:
        yield (
            f"{start} The data seem to be in fT, pT or volts: scale them to T (from "
            "fT, by 1e-15). The result is in their unit, and the sizes that it reports "
            "are wrong."
        )
    elif 0 < size < _SMALLEST_FIELD:
        yield f"{start} They seem to have been scaled from fT to T twice: undo one."


def screen_samples(
    inst: Data, sensors: Sensors, skipped: Sequence[str], what: str = "the recording"
) -> Sensors:
    """Take the channels of NaN as bad; add warnings of them, or of a wrong unit."""
    empty = nan_channels(inst, sensors.good_names, skipped)
    sensors = sensors.without(empty, f"Reconstructing channels of {what} that are NaN")
    data = _unchecked_excerpt(inst, sensors.good_names, skipped, 1)
    data = data * sensors.good_scale[:, np.newaxis] / sensors.scale.max()
    said = _unit_warnings(data[np.isfinite(data).all(axis=1)])
    return replace(sensors, warnings=(*sensors.warnings, *said))
