"""Test sources of known field and time course, added to a sample of a recording."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import mne
import numpy as np
from mne.io import BaseRaw
from scipy.fft import dct, idct

from .._utils.channels import find_names
from .._utils.linalg import unit_columns
from .._utils.mne_private import annotated_spans, read_samples, with_data
from .._utils.types import BoolArray, Data, FloatArray, IntArray, Read, Span
from ..data.lazy import computed_raw
from ..data.recording import find_segments, open_recording
from ..data.spans import blocks, evenly, overlaps, spread_indices, subtract
from ..fit.geometry import Geometry, spread_out
from ..forward.coils import Coils
from ..forward.dipoles import current_dipole_basis
from ..forward.head import Head
from ..forward.poses import pose_matrix
from ..movement.trajectory import Trajectory

UNSAMPLED = "outside the sample"
_SAMPLE_SECONDS, _STRETCH_SECONDS, _BLOCK_SECONDS = 60.0, 15.0, 5.0
LOWEST, HIGHEST = 0.5, 80.0  # Hz
_JUDGED_FROM = 2.0  # Hz; drifts are mostly filtered out later
_BANDS = (LOWEST, _JUDGED_FROM, 4, 8, 13, 30, HIGHEST)
_DEPTHS = (0, 25, 35, 45, np.inf)  # mm
_MOST_SOURCES, _COSINES_EACH = 96, 4
# The rms of all together, in A m: under half of ongoing activity, so that a filter
# which learns from the data stays much as it would be.
_MOMENT = 30e-9
# Each group has a conducting sphere of its own, about this far from the best one. A
# filter then gains nothing from sharing our head model.
_N_SPHERES, _SPHERE_ERROR = 8, 0.005
_POSE_SECONDS = 0.5


def _read_with(raw: BaseRaw, added: Read | None, start: int, stop: int) -> FloatArray:
    data = read_samples(raw, start, stop)
    return data if added is None else data + added(start, stop)


@dataclass(frozen=True)
class Sample:
    """Stretches from all over a recording, on its own time axis.

    Attributes
    ----------
    source : Raw | Epochs | Evoked
    stretches : list of Span
        What is filtered. The rest of a Raw is annotated as UNSAMPLED.
    blocks : list of Span
        What is measured: those, outside BAD annotations, in short parts.
    """

    source: Data
    stretches: list[Span]
    blocks: list[Span]

    @property
    def seconds(self) -> float:
        """The length of the blocks together."""
        return sum(b - a for a, b in self.blocks) / self.source.info["sfreq"]

    def data(self, bads: Sequence[str] = (), added: Read | None = None) -> Data:
        """Return the sample as the kind of object that it was taken from."""
        source, info = self.source, self.source.info.copy()
        info["bads"] = [x for x in info["ch_names"] if x in (*info["bads"], *bads)]
        if isinstance(source, BaseRaw):
            raw = computed_raw(source, info, partial(_read_with, source, added))
            self._annotate(raw)
            return raw
        values = source.get_data(np.arange(info["nchan"]))
        if added is not None:
            parts = [added(*span) for span in self.stretches]
            values = values + np.reshape(parts, values.shape)
        return with_data(source, values, info)

    def _annotate(self, raw: BaseRaw) -> None:
        marks, sfreq = raw.annotations, raw.info["sfreq"]
        starts = (marks.onset - raw.first_time) * sfreq
        # What lies outside would be read for nothing.
        is_outside = [
            not any(overlaps(self.stretches, first - 1, first + length + 1))
            for first, length in zip(starts, marks.duration * sfreq, strict=True)
        ]
        marks.delete(np.flatnonzero(is_outside))
        for start, stop in subtract([(0, raw.n_times)], self.stretches):
            marks.append(
                raw.first_time + start / sfreq, (stop - start) / sfreq, UNSAMPLED
            )

    def coefficients(self, inst: Data, rows: IntArray, counts: list[int]) -> FloatArray:
        """Return the first cosine coefficients of each block, side by side."""
        read: Read
        if isinstance(inst, BaseRaw):
            read = partial(read_samples, inst)
        else:
            read = open_recording(inst, []).read
        cosines = (dct(read(*span)[rows], norm="ortho") for span in self.blocks)
        pairs = zip(cosines, counts, strict=True)
        return np.hstack([x[:, :count].copy() for x, count in pairs])


def _of_raw(raw: BaseRaw, skipped: Sequence[str], window: float | None) -> Sample:
    sfreq, segments = raw.info["sfreq"], find_segments(raw, skipped)
    clean = subtract(segments, annotated_spans(raw, ["bad"]))

    def within(stretch: Span) -> list[Span]:
        return [shared for _, shared in overlaps(clean, *stretch)]

    length = max(_STRETCH_SECONDS, 2 * (window or 0)) * sfreq
    stretches = evenly(segments, length)
    sizes = np.array([sum(b - a for a, b in within(x)) for x in stretches])
    if sizes.sum() > 1.25 * _SAMPLE_SECONDS * sfreq:
        usable = np.flatnonzero(sizes >= sizes.max() / 2)
        wanted = _SAMPLE_SECONDS * sfreq / sizes[usable].mean()
        stretches = [
            stretches[k] for k in usable[spread_indices(len(usable), round(wanted))]
        ]
    measured = [span for stretch in stretches for span in within(stretch)]
    return Sample(raw, stretches, evenly(measured, _BLOCK_SECONDS * sfreq))


def take_sample(inst: Data, skipped: Sequence[str], window: float | None) -> Sample:
    """Return about a minute of Raw, Epochs or Evoked, or all if they are shorter.

    Each stretch has room for two tSSS windows, of ``window`` seconds.
    """
    if isinstance(inst, BaseRaw):
        return _of_raw(inst, skipped, window)
    length, count = len(inst.times), 1
    if isinstance(inst, mne.BaseEpochs):
        wanted = _SAMPLE_SECONDS * inst.info["sfreq"] / length
        inst = inst[spread_indices(len(inst.events), round(wanted))].load_data()
        count = len(inst)
    spans = blocks([(0, count * length)], length)
    return Sample(inst, spans, spans)


def _regions(head: Head, places: FloatArray) -> list[str]:
    x, y, z = (local := head.normalised(places)).T
    rules = {
        "deep": np.linalg.norm(local, axis=1) < 0.5,
        "frontal": y > 0.4,
        "occipital": y < -0.5,
        "left temporal": (x < -0.4) & (z < 0.35),
        "right temporal": (x > 0.4) & (z < 0.35),
    }
    return np.select(list(rules.values()), list(rules), "central").tolist()


class AddedSources:
    """Dipoles all over the brain, with the spectrum of ongoing activity.

    Each cosine of each block belongs to one source, so the output at that cosine is
    what the filter makes of that source.

    Attributes
    ----------
    counts : list of int
        How many cosines of each block are in use.
    freqs, amplitudes, owners : array, shape (n_cosines,)
        Of each of those, block after block. Some have no amplitude.
    depths : array, shape (n_sources,)
    regions : list of str
    """

    def __init__(
        self, sample: Sample, geometry: Geometry, trajectory: Trajectory | None
    ) -> None:
        self._sample, self._geometry, self._trajectory = sample, geometry, trajectory
        info, head, rng = geometry.info, geometry.head, np.random.default_rng(0)
        high = min(HIGHEST, info["lowpass"])
        steps = [info["sfreq"] / (2 * (stop - start)) for start, stop in sample.blocks]
        self.counts = [
            min(max(int(high / step), 8), stop - start)
            for step, (start, stop) in zip(steps, sample.blocks, strict=True)
        ]
        pairs = zip(steps, self.counts, strict=True)
        self.freqs = np.hstack([[], *(step * np.arange(n) for step, n in pairs)])
        is_used = self.freqs >= min(max(LOWEST, info["highpass"]), high / 2)
        if is_used.sum() < _COSINES_EACH:
            raise ValueError(
                "The data have too few samples outside BAD annotations to check a "
                "filter on. Pass at least a second of them."
            )
        count = min(_MOST_SOURCES, int(is_used.sum()) // _COSINES_EACH)
        self.owners = rng.permutation(len(self.freqs)) % count
        signs = rng.choice([-1, 1], len(is_used))
        sizes = signs * is_used / np.sqrt(self.freqs.clip(2))
        n_times = sample.seconds * info["sfreq"]
        self.amplitudes = _MOMENT * np.sqrt(n_times) * sizes / np.linalg.norm(sizes)
        points = head.brain_points(2000, 0.86)
        up = np.eye(3)[2] if head.axes is None else head.axes[:, 2]
        points = points[(points - head.centre) @ up > -0.025]  # above the cerebellum
        self._places = points[spread_out(points, count)]
        turned = np.cross(self._places - head.centre, rng.standard_normal((count, 3)))
        self._moments = unit_columns(turned.T).T
        shifts = rng.normal(0, _SPHERE_ERROR / 3**0.5, (_N_SPHERES, 3))
        self._centres = head.centre + shifts
        self.depths = head.depth(self._places)
        self.regions = _regions(head, self._places)
        self._moved: dict[int, FloatArray] = {}
        self._lock = threading.Lock()  # a fit reads in several threads

    @property
    def is_judged(self) -> BoolArray:
        """Which cosines lie above the drifts."""
        return self.freqs >= min(_JUDGED_FROM, self.freqs.max() / 2)

    def groups(self) -> dict[str, dict[str, BoolArray]]:
        """Return the cosines that make each row of the table."""
        depths, freqs = 1e3 * self.depths[self.owners], self.freqs
        regions, is_judged = np.array(self.regions)[self.owners], self.is_judged
        return {
            "depth": {
                f"{a}–{b} mm" if b < np.inf else f"over {a} mm": is_judged
                & (a <= depths)
                & (depths < b)
                for a, b in pairwise(_DEPTHS)
            },
            "region": {
                x: is_judged & (regions == x) for x in sorted(set(self.regions))
            },
            "frequency": {
                f"{a:g}–{b:g} Hz": (a <= freqs) & (freqs < b)
                for a, b in pairwise(_BANDS)
            },
        }

    def fields(self, coils: Coils) -> FloatArray:
        """Return the scaled fields for 1 A m, shape (n_channels, n_sources)."""
        fields = np.empty((coils.weights.shape[0], len(self._places)))
        for index, centre in enumerate(self._centres[: len(self._places)]):
            own = slice(index, None, _N_SPHERES)
            leads = current_dipole_basis(coils, self._places[own], centre)
            leads = leads.reshape(len(leads), -1, 3)
            fields[:, own] = np.einsum("csk,sk->cs", leads, self._moments[own])
        return fields

    def with_cross_talk(self, fields: FloatArray) -> FloatArray:
        """Return scaled fields as the sensors record them, in SI units."""
        sensors = self._geometry.sensors
        fields = fields / sensors.scale[:, np.newaxis]
        if sensors.decoupler is None:
            return fields
        return np.linalg.solve(sensors.decoupler, fields)

    def _as_recorded(self, pose: FloatArray) -> FloatArray:
        fields = self.fields(self._geometry.sensors.actual.moved(pose))
        return self.with_cross_talk(fields).astype(np.float32)

    @cached_property
    def _at_rest(self) -> FloatArray:
        return self._as_recorded(self._geometry.pose)

    @cached_property
    def rows(self) -> IntArray:
        """Where the filter's channels are in the recording."""
        return find_names(self._geometry.sensors.names, self._geometry.info["ch_names"])

    def _of_block(self, index: int) -> FloatArray:
        (start, stop), count = self._sample.blocks[index], self.counts[index]
        own = slice(first := sum(self.counts[:index]), first + count)
        cosines = np.zeros((len(self._places), stop - start))
        cosines[self.owners[own], np.arange(count)] = self.amplitudes[own]
        return idct(cosines, norm="ortho")

    def _seen(self, waveforms: FloatArray, start: int) -> FloatArray:
        """Return the readings of waveforms from a sample on, as the head moves."""
        if (trajectory := self._trajectory) is None:
            return self._at_rest @ waveforms
        step = _POSE_SECONDS * self._geometry.info["sfreq"]
        phase = (start + np.arange(waveforms.shape[1])) / step
        readings = np.zeros((len(self.rows), len(phase)))
        for knot in range(int(phase[0]), int(phase[-1]) + 2):
            index = int(trajectory.index_at(knot * step))
            pose = pose_matrix(trajectory.rows[index])
            if (fields := self._moved.get(index)) is None:
                fields = self._moved[index] = self._as_recorded(pose)
            at = np.abs(phase - knot) < 1
            readings[:, at] += fields @ (waveforms[:, at] * (1 - abs(phase[at] - knot)))
        return readings

    def __call__(self, start: int, stop: int) -> FloatArray:
        """Return what the sources add to every channel over a stretch."""
        added = np.zeros((self._geometry.info["nchan"], stop - start))
        with self._lock:
            for block, (first, last) in overlaps(self._sample.blocks, start, stop):
                index = self._sample.blocks.index(block)
                part = self._of_block(index)[:, first - block[0] : last - block[0]]
                added[self.rows, first - start : last - start] = self._seen(part, first)
        return added
