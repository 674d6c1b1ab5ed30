"""Head-position coils as the header has them, and the data without their tones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import mne
import numpy as np
from mne.io import BaseRaw
from mne.io.constants import FIFF
from numpy.polynomial.legendre import legvander

from .._utils.channels import meg_picks
from .._utils.mne_private import read_samples, with_data
from .._utils.threads import share_work
from .._utils.types import BoolArray, FloatArray, IntArray, Span
from ..forward.coils import move
from ..forward.poses import recorded_pose
from ..stream.recording import computed_raw
from ..stream.spans import BLOCK_SAMPLES, Windows, as_rows, blocks, overlaps

# Tones that are further apart get no shorter windows, in which noise would count more.
# Mains that is nearer to a tone than the least cannot be told from it.
_WIDEST_GAP, _LEAST_GAP = 10.0, 2.0  # Hz
_N_DRIFT_TERMS = 4
# Tones are subtracted as parabolas in windows of this many beats between two of them.
_N_ENVELOPE_TERMS, _BEATS = 3, 4


def _listed(info: mne.Info) -> tuple[list[dict[str, float]], BoolArray]:
    """Return the coils that have a frequency, and which of them are driven."""
    coils = info["hpi_meas"][-1]["hpi_coils"] if info["hpi_meas"] else []
    coils = sorted((x for x in coils if "coil_freq" in x), key=lambda x: x["number"])
    bits = [
        x["event_bits"][0] for x in (info["hpi_subsystem"] or {}).get("hpi_coils", ())
    ]
    is_driven = [x["number"] > len(bits) or bits[x["number"] - 1] != 0 for x in coils]
    return coils, np.array(is_driven, bool)


def driven_coils(info: mne.Info) -> tuple[list[int], FloatArray]:
    """Return the numbers and frequencies of the coils that the header has as on."""
    coils = [x for x, is_driven in zip(*_listed(info), strict=True) if is_driven]
    frequencies = np.array([float(x["coil_freq"]) for x in coils])
    return [int(x["number"]) for x in coils], frequencies


def digitised_coils(info: mne.Info, count: int) -> FloatArray:
    """Return where so many measured coils are on the head, in their order."""
    result = info["hpi_results"][-1] if info["hpi_results"] else {}
    on_head = FIFF.FIFFV_POINT_HPI, FIFF.FIFFV_COORD_HEAD
    digitised = [
        x for x in info["dig"] or () if (x["kind"], x["coord_frame"]) == on_head
    ]
    # CTF's coils are the fiducials, and are known only from the scanner's first fit.
    points = sorted(digitised or result.get("dig_points", ()), key=lambda x: x["ident"])
    places = np.reshape([x["r"] for x in points], (-1, 3)).astype(float)
    if not digitised:
        places = move(recorded_pose(info), places)
    order = np.array(result.get("order", ()), int) - 1
    if digitised and order.size and 0 <= order.min() <= order.max() < len(places):
        places = places[order]
    if len(places) == len(is_driven := _listed(info)[1]) > count:
        places = places[is_driven]
    if len(places) != count:
        raise ValueError(
            f"The recording has {count} head-position coils, and {len(places)} are "
            'digitised. Add them to info["dig"], as the hpi points of a montage.'
        )
    return places


@dataclass(frozen=True)
class Tones:
    """The coils' frequencies, and the mains' harmonics that must not pass for them."""

    frequencies: tuple[float, ...]
    mains: tuple[float, ...]
    sfreq: float

    @property
    def gap(self) -> float:
        """The least distance from a coil's frequency to another line, in Hz."""
        lines = [0, *self.frequencies, *self.mains]
        apart = np.abs(np.subtract.outer(self.frequencies, lines))
        return float(np.clip(apart[apart > 0].min(), _LEAST_GAP, _WIDEST_GAP))

    def samples(self, beats: float) -> int:
        """Return the even length of so many periods of the gap."""
        return 2 * round(beats * self.sfreq / self.gap / 2)

    def with_noise_lines(self) -> "Tones":
        """Return these and two more lines beside them, at which there is only noise."""
        low, high = min(self.frequencies), max(self.frequencies)
        steps = self.gap * np.arange(2, 12)
        free = [
            x
            for x in np.c_[low - steps, high + steps].ravel().tolist()
            if np.abs(np.r_[0, self.sfreq / 2, self.mains] - x).min() >= self.gap
            and 0 < x < self.sfreq / 2
        ]
        return Tones((*self.frequencies, *free[:2]), self.mains, self.sfreq)


def read_tones(info: mne.Info) -> Tones:
    """Return the lines of a recording whose header has coils."""
    frequencies, sfreq = driven_coils(info)[1], float(info["sfreq"])
    if frequencies.max() >= sfreq / 2:
        raise ValueError(
            f"A head-position coil is at {frequencies.max():g} Hz, which data at "
            f"{sfreq:g} Hz cannot hold. Start from the file before resampling."
        )
    line = info["line_freq"] or sfreq
    mains = np.arange(line, sfreq / 2 - _LEAST_GAP, line)
    nearest = np.abs(np.subtract.outer(mains, frequencies)).min(axis=1, initial=np.inf)
    mains = mains[(nearest >= _LEAST_GAP) & (nearest < 10 * _WIDEST_GAP)]
    return Tones(tuple(frequencies.tolist()), tuple(mains.tolist()), sfreq)


@lru_cache(8)
def regression(
    tones: Tones, length: int, n_terms: int
) -> tuple[FloatArray, FloatArray]:
    """Return the matrices from a window to the tones' coefficients, and back.

    Each tone has a cosine and a sine for each term of its envelope. The fit is tapered,
    so that loud interference at other frequencies does not leak in.
    """
    time = np.linspace(-1, 1, length)

    def waves(frequencies: Sequence[float], count: int) -> FloatArray:
        phases = np.outer(time, frequencies) * np.pi * (length - 1) / tones.sfreq
        pairs = np.stack([np.cos(phases), np.sin(phases)], axis=-1)
        envelopes = legvander(time, count - 1)
        return np.einsum("tfp,te->tfpe", pairs, envelopes).reshape(length, -1)

    own = waves(tones.frequencies, n_terms)
    model = np.c_[own, waves(tones.mains, 1), legvander(time, _N_DRIFT_TERMS - 1)]
    taper = np.cos(0.49 * np.pi * time)
    inverse = np.linalg.pinv(model * taper[:, np.newaxis]) * taper
    return inverse[: own.shape[1]].T.copy(), own.T.copy()


@dataclass(frozen=True)
class _Subtraction:
    """Reads a recording without the tones, which are fitted within each stretch."""

    raw: BaseRaw
    tones: Tones
    picks: IntArray
    stretches: Sequence[Span]

    def _windows(self, start: int, stop: int) -> Iterator[tuple[Span, FloatArray]]:
        for stretch, span in overlaps(self.stretches, start, stop):
            length = min(self.tones.samples(_BEATS), (stretch[1] - stretch[0]) // 2 * 2)
            if length >= self.tones.samples(1):  # or they cannot be told apart
                windows = Windows(stretch, length, length // 2)
                yield from (
                    (windows[k], windows.weights(k)) for k in windows.meeting(*span)
                )

    def fill(self, out: FloatArray, start: int, stop: int) -> None:
        windows, rows = list(self._windows(start, stop)), as_rows(self.picks)
        limits = [start, stop, *(x for span, _ in windows for x in span)]
        data = read_samples(self.raw, zero := min(limits), max(limits))
        out[:] = data[:, start - zero : stop - zero]
        if not windows:
            return
        data, terms = data[rows], []
        for (first, last), weights in windows:
            share = (last - first) / self.tones.samples(_BEATS)
            count = int(np.clip(_N_ENVELOPE_TERMS * share, 1, _N_ENVELOPE_TERMS))
            fit, waves = regression(self.tones, last - first, count)
            with np.errstate(invalid="ignore"):
                found = data[:, first - zero : last - zero] @ fit
            found[~np.isfinite(found)] = 0.0  # a bad channel's NaN stays where it is
            terms.append((first, last, found, waves * weights))
        # Between two windows' ends, one product serves for both.
        cuts = sorted({x for x in limits if start <= x <= stop})
        for begin, end in pairwise(cuts):
            own = [x for x in terms if x[0] <= begin < x[1]]
            if own:
                waves = np.vstack([x[3][:, begin - x[0] : end - x[0]] for x in own])
                out[rows, begin - start : end - start] -= (
                    np.hstack([x[2] for x in own]) @ waves
                )

    def read(self, start: int, stop: int) -> FloatArray:
        self.fill(out := np.empty((self.raw.info["nchan"], stop - start)), start, stop)
        return out


def without_tones(raw: BaseRaw, stretches: Sequence[Span], preload: bool) -> BaseRaw:
    """Return a recording whose MEG channels lack the coils' tones."""
    picks = np.union1d(meg_picks(raw.info), meg_picks(raw.info, references=True))
    reader = _Subtraction(raw, read_tones(raw.info), picks.astype(int), stretches)
    if not preload:
        return computed_raw(raw, raw.info.copy(), reader.read)
    data = np.empty((raw.info["nchan"], raw.n_times))

    def work(spans: Iterator[Span]) -> None:
        for start, stop in spans:
            reader.fill(data[:, start:stop], start, stop)

    spans = blocks([(0, int(raw.n_times))], 2 * BLOCK_SAMPLES)
    share_work(work, spans, "Subtracting the coils' tones")
    return with_data(raw, data, raw.info.copy())
