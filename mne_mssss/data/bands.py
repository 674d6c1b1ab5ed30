"""Dividing a recording into frequency bands.

Sensor noise fills every frequency up to half the sampling rate, and the brain only the
lowest. A fit that saw all of them would take a faster recording for a noisier one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import mne
import numpy as np
from scipy.fft import dct, idct

from .._utils.threads import map_work
from .._utils.types import FloatArray, IntArray, Span
from .recording import BLOCK_SAMPLES, Recording, count_clean
from .spans import blocks, on_grid, overlaps, spread_indices, subtract

_ATTENUATION_DB = 80
BRAIN_BAND = 125.0  # Hz
# With fewer for each channel, chance hides interference as strong as the brain.
SAMPLES_PER_CHANNEL = 5
# A low-pass filter's transition ends this far above its edge; under that it is no use.
_TRANSITION = 1.25
# Ongoing activity has a flat spectrum up to here, in Hz, and then falls as 1/f.
_KNEE = 2.0
# Drifts are measured in blocks of about this length.
_BLOCK_SECONDS = 2.0
_OUTPUTS_AT_ONCE = 32
# Tones and EMG show in any few seconds, so an excerpt of this many values will do.
_EXCERPT_VALUES = 5_000_000


def _convolve(data: FloatArray, taps: FloatArray) -> FloatArray:
    """Return the samples of each row that the filter's whole length reaches."""
    from scipy.signal import fftconvolve  # slow to import, and few filters need it

    parts = np.array_split(data, len(data) // 16 + 1)  # to stay in the cache
    return np.vstack([fftconvolve(x, taps[np.newaxis], "valid", axes=1) for x in parts])


class FilterBank:
    """Differences of zero-phase low-pass filters, one filter for each edge.

    Each transition is as wide as half the distance to the nearest other edge, or
    to 0 Hz. An edge at or above the Nyquist frequency leaves an empty band above.
    """

    def __init__(self, edges: Sequence[float], sfreq: float) -> None:
        self.filters: list[FloatArray] = []
        if edges:
            # scipy.signal takes long to import, and few filters need it.
            from scipy.signal import firwin, kaiserord

            gaps = np.diff([0.0, *edges, np.inf])
            for edge, width in zip(
                edges, np.minimum(gaps[:-1], gaps[1:]) / 2, strict=True
            ):
                count, beta = kaiserord(_ATTENUATION_DB, min(2 * width / sfreq, 0.5))
                if count > 1_000_000:
                    raise ValueError(
                        f"The band at {edge:g} Hz is too narrow to separate at "
                        f"{sfreq:g} Hz. Widen it, or resample first."
                    )
                self.filters.append(
                    firwin(count | 1, edge, window=("kaiser", beta), fs=sfreq)
                    if edge < sfreq / 2
                    else np.ones(1)
                )
        self.margin = max((len(taps) // 2 for taps in self.filters), default=0)
        self.block_samples = max(BLOCK_SAMPLES, 2 * self.margin)

    def split(
        self, read: Callable[[int, int], FloatArray], span: Span, start: int, stop: int
    ) -> Iterator[FloatArray]:
        """Yield each band of a stretch; the signal is mirrored where ``span`` ends."""
        if not self.filters:
            yield read(start, stop)
            return
        first = max(start - self.margin, span[0])
        last = min(stop + self.margin, span[1])
        missing = (first - start + self.margin, stop + self.margin - last)
        padded = np.pad(read(first, last), ((0, 0), missing), "symmetric")

        def low_passes() -> Iterator[FloatArray]:
            yield np.zeros(1)
            for taps in [*self.filters, np.ones(1)]:
                spare = self.margin - len(taps) // 2
                needed = padded[:, spare : padded.shape[1] - spare]
                yield _convolve(needed, taps)

        for below, above in pairwise(low_passes()):
            yield above - below


class CausalFilter:
    """A Butterworth filter for one block after another, at rest on the first sample."""

    def __init__(self, order: int, edge: float, kind: str, sfreq: float) -> None:
        from scipy.signal import butter, lfilter, lfilter_zi  # slow to import

        self._taps, self._lfilter = butter(order, edge, kind, fs=sfreq), lfilter
        self._at_rest = lfilter_zi(*self._taps)
        self._state: FloatArray | None = None

    def __call__(self, data: FloatArray) -> FloatArray:
        """Return the next samples of each row, filtered."""
        state = data[:, :1] * self._at_rest if self._state is None else self._state
        filtered, self._state = self._lfilter(*self._taps, data, zi=state)
        return np.asarray(filtered)


def _padded(recording: Recording, segment: Span, span: Span, margin: int) -> FloatArray:
    """Read around a span; beyond its segment, the signal turned about its end."""
    first, last = max(span[0] - margin, segment[0]), min(span[1] + margin, segment[1])
    data = recording.good(first, last)
    missing = np.array([first - span[0] + margin, span[1] + margin - last])
    if not missing.any():
        return data
    turned = np.minimum(missing, last - first - 1)
    data = np.pad(data, ((0, 0), turned), "reflect", reflect_type="odd")
    return np.pad(data, ((0, 0), missing - turned))


def low_passed(
    recording: Recording, taps: FloatArray, segments: Sequence[Span], span: Span
) -> FloatArray:
    """Return a stretch, filtered with zero phase within each of the segments."""
    out, margin = np.empty((len(recording.picks), span[1] - span[0])), len(taps) // 2
    for first, last in subtract([span], segments):
        out[:, first - span[0] : last - span[0]] = recording.good(first, last)
    for segment, (first, last) in overlaps(segments, *span):
        data = _padded(recording, segment, (first, last), margin)
        at = slice(first - span[0], last - span[0])
        out[:, at] = _convolve(data, taps)
    return out


@dataclass(frozen=True, kw_only=True)
class _Decimated(Recording):
    """Every ``step``-th sample of a low-passed recording, on its clean stretches.

    Attributes
    ----------
    phase : int
        The first of them. Cropping a recording leaves them the same samples.
    taps : array, shape (n_inputs, n_outputs)
        The filter, shifted by ``step`` from one column to the next.
    """

    full_rate: Recording
    step: int
    phase: int
    taps: FloatArray

    @property
    def n_times(self) -> int:
        return -((self.phase - self.full_rate.n_times) // self.step)

    @property
    def sfreq(self) -> float:
        return self.full_rate.sfreq / self.step

    @property
    def first_samp(self) -> int:
        return -(-self.full_rate.first_samp // self.step)

    @property
    def original(self) -> Recording:
        return self.full_rate

    def of_channels(self, picks: IntArray) -> Recording:
        return replace(self, picks=picks, full_rate=self.full_rate.of_channels(picks))

    def remembering(self, n_samples: int) -> Recording:
        return replace(
            self, full_rate=self.full_rate.remembering(n_samples * self.step)
        )

    def good(self, start: int, stop: int) -> FloatArray:
        step, (width, count) = self.step, self.taps.shape
        margin = (width - (count - 1) * step) // 2
        at = self.phase + start * step
        first, last = at - margin, at + (stop - 1 - start) * step + margin + 1
        span = next(overlaps(self.full_rate.clean, at, at + 1))[0]
        data = self.full_rate.good(max(first, span[0]), min(last, span[1]))
        missing = max(span[0] - first, 0), max(last - span[1], 0)
        if any(missing):
            data = np.pad(data, ((0, 0), missing), "symmetric")
        out = np.empty((len(data), stop - start))
        for a, b in blocks([(0, stop - start)], count):
            part = data[:, a * step : (b - 1) * step + 2 * margin + 1]
            out[:, a:b] = part @ self.taps[: part.shape[1], : b - a]
        return out


def _reaches_beyond(recording: Recording, edge: float) -> bool:
    return recording.sfreq / 2 > _TRANSITION * edge


def low_band(recording: Recording, edge: float) -> Recording:
    """Return what lies under an edge, at about twice that rate, for fits to read."""
    if not _reaches_beyond(recording, edge):
        return recording
    step = int(recording.sfreq / (2 * edge))
    phase = -recording.first_samp % step
    (kernel,) = FilterBank([edge], recording.sfreq).filters
    taps = np.zeros((len(kernel) + (_OUTPUTS_AT_ONCE - 1) * step, _OUTPUTS_AT_ONCE))
    for column in range(_OUTPUTS_AT_ONCE):
        taps[column * step : column * step + len(kernel), column] = kernel

    def thinned(spans: list[Span]) -> list[Span]:
        limits = [[-((phase - x) // step) for x in span] for span in spans]
        return [(start, stop) for start, stop in limits if start < stop]

    segments, clean = thinned(recording.segments), thinned(recording.clean)
    spans = replace(recording, segments=segments, clean=clean)
    return _Decimated(
        **vars(spans), full_rate=recording, step=step, phase=phase, taps=taps
    )


def high_band(recording: Recording, edge: float) -> Recording | None:
    """Return what :func:`low_band` leaves out, in stretches from all over the run."""
    if not _reaches_beyond(recording, edge):
        return None
    spans, n = drift_blocks(recording), len(recording.picks)
    share = _EXCERPT_VALUES / (n * sum(stop - start for start, stop in spans))
    count = max(2, int(share * len(spans)))
    chosen = [spans[k] for k in spread_indices(len(spans), count)]
    limits = np.cumsum([0, *(stop - start for start, stop in chosen)]).tolist()
    data, parts = np.empty((n, limits[-1])), list(pairwise(limits))

    def fill(index: int) -> None:
        start, stop = parts[index]
        cosines = dct(recording.good(*chosen[index]), norm="ortho")
        cosines[:, : int(2 * edge * (stop - start) / recording.sfreq) + 1] = 0.0
        data[:, start:stop] = idct(cosines, norm="ortho", overwrite_x=True)

    map_work(fill, range(len(chosen)), "Measuring")
    return Recording(data, recording.info, np.arange(n), parts, parts, [])


def top_frequency(recording: Recording) -> float:
    """Return the top of the brain's band, or more if that has too few samples."""
    seconds = count_clean(recording) / recording.sfreq
    wanted = SAMPLES_PER_CHANNEL * len(recording.picks)
    return max(BRAIN_BAND, 2 * recording.info["highpass"], wanted / (2 * seconds))


def noise_factor(info: mne.Info, edge: float) -> float:
    """Return the white noise of the brain's band, over that of the data under an edge.

    Both are relative to the brain's power. Noise that is scaled by this gives the
    filter of the brain's band, though the data were low-passed or read more widely.
    """
    tops = np.array([BRAIN_BAND, max(min(info["lowpass"], edge), _KNEE)])
    standard, actual = tops / (1 + np.log(tops / _KNEE))
    return float(standard / actual)


def drift_blocks(recording: Recording) -> list[Span]:
    """Divide each clean stretch into blocks of about the length for drifts."""
    size = max(2, round(_BLOCK_SECONDS * recording.sfreq))
    return on_grid(recording.clean, size, recording.first_samp, size // 2)
