"""Raw, Epochs and Evoked as one run of samples."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache

import mne
import numpy as np
from mne.io import BaseRaw

from .._utils.channels import find_names, names_where
from .._utils.mne_private import annotated_spans, read_samples
from .._utils.types import Data, FloatArray, Inst, IntArray, Read, Span
from .spans import as_rows, blocks, overlaps, some_of, subtract, true_spans, union

DEFAULT_SKIPPED = ("edge", "bad_acq_skip")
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
    events : array of int | None
        The sample of each epoch's event.
    n_averaged : int
        The trials in each sample.
    cache : callable | None
        Reads whole blocks, and remembers the last few.
    offsets : dict | None
        For each segment, a column that :meth:`good` subtracts.
    repair : callable | None
        From a reader and a stretch, to that stretch without the sensors' faults.
    weights : dict
        For stretches that count less in a fit, by their start and end in seconds: how
        much they count.
    """

    source: BaseRaw | FloatArray
    info: mne.Info
    picks: IntArray
    segments: list[Span]
    clean: list[Span]
    gaps: list[Span]
    times: FloatArray | None = None
    events: IntArray | None = None
    n_averaged: int = 1
    label: str = "recording"
    cache: Read | None = None
    offsets: dict[Span, FloatArray] | None = None
    repair: Callable[[Read, int, int], FloatArray] | None = None
    weights: Mapping[tuple[float, float], float] = field(default_factory=dict)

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
    def is_average(self) -> bool:
        """Whether it is an Evoked."""
        return self.times is not None and self.events is None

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
        self,
        count: int = _N_EXCERPTS,
        length: int = _EXCERPT_SAMPLES,
        within: Sequence[Span] | None = None,
    ) -> list[Span]:
        """Return up to ``count`` short stretches from all over the clean samples."""
        spans = blocks(self.clean if within is None else within, length)
        return some_of(spans, count) if spans else []

    def undisturbed(self) -> "Recording":
        """Return it without the stretches that count less."""
        spans = [
            (round(a * self.sfreq), round(b * self.sfreq)) for a, b in self.weights
        ]
        return replace(self, clean=subtract(self.clean, union(spans)), weights={})

    def sample_weights(self, start: int, stop: int) -> FloatArray:
        """Return how much each sample of a stretch counts in a fit."""
        weights = np.ones(stop - start)
        for times, weight in self.weights.items():
            first, last = (max(round(x * self.sfreq) - start, 0) for x in times)
            weights[first:last] = weight
        return weights

    def of_channels(self, picks: IntArray) -> "Recording":
        """Return other channels, as they were recorded."""
        return replace(self, picks=picks, repair=None, offsets=None)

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

    def repaired(self, read: Read, start: int, stop: int) -> FloatArray:
        """Return what a reader of the picked channels gives, after any repair."""
        return (
            read(start, stop) if self.repair is None else self.repair(read, start, stop)
        )

    def good(self, start: int, stop: int) -> FloatArray:
        """Return the picked channels, checked to be finite, with zeros in the gaps."""
        data = self.repaired(self._picked, start, stop)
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


def as_recording(inst: Data, names: Sequence[str], skip: Sequence[str]) -> Recording:
    """Return the samples of Raw, loaded Epochs or Evoked, without reading any."""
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
    trials = (None, inst.nave) if is_average else (inst.events[:, 0], 1)
    return Recording(
        data, inst.info, picks, segments, segments, [], inst.times, *trials
    )


def open_recording(
    inst: Data,
    names: Sequence[str],
    skip: Sequence[str] = DEFAULT_SKIPPED,
    label: str = "recording",
) -> Recording:
    """Prepare to read the named channels of Raw, loaded Epochs or Evoked."""
    recording, gaps = replace(as_recording(inst, names, skip), label=label), []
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


def unchecked_excerpt(
    inst: Data, names: Sequence[str], skipped: Sequence[str], count: int = _N_EXCERPTS
) -> FloatArray:
    """Return some samples from all over the data, whatever values they have."""
    recording, parts = as_recording(inst, names, skipped), []
    with suppress(ValueError):  # a damaged file is refused when it is filtered
        parts = [recording.read(*x)[recording.picks] for x in recording.excerpt(count)]
    return np.hstack([np.zeros((len(names), 0)), *parts])


def nan_channels(inst: Data, names: Sequence[str], skipped: Sequence[str]) -> list[str]:
    """Return those of the named channels that hold no number, unless most do not."""
    if np.isfinite(unchecked_excerpt(inst, names, skipped, 1)).all():
        return []
    is_empty = np.isfinite(unchecked_excerpt(inst, names, skipped)).sum(axis=1) == 0
    return names_where(names, is_empty) if is_empty.mean() < 0.5 else []


def constant_channels(
    inst: Data, names: Sequence[str], skipped: Sequence[str]
) -> list[str]:
    """Return those of the named channels that never change, unless most do not."""
    data = unchecked_excerpt(inst, names, skipped)
    is_constant = (data == data[:, :1]).all(axis=1)
    return names_where(names, is_constant) if is_constant.mean() < 0.5 else []
