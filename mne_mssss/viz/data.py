"""Figures of data before and after filtering."""

from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from matplotlib.figure import Figure
from scipy.signal import periodogram

from .._utils.channels import find_names
from .._utils.threads import call_context
from .._utils.types import DATA_TYPES, Data, FloatArray, IntArray
from ..forward.poses import recorded_pose
from ..stream.lazy import readable
from ..stream.recording import count_clean, open_recording
from ..stream.spans import Windows
from ..stream.statistics import private_variance
from .axes import UserAxes, finish, get_axes

# A figure needs only a sample of a long recording.
_MAX_WINDOWS, _MAX_VALUES = 24, 2_500_000
UNITS = {"mag": (1e15, "fT"), "grad": (1e13, "fT/cm")}


@dataclass(frozen=True)
class Excerpt:
    """The same windows of the good MEG channels, shape (n_channels, n_windows, n)."""

    before: FloatArray
    after: FloatArray
    chs: list[dict[str, Any]]
    types: dict[str, IntArray]
    sfreq: float
    to_head: FloatArray
    starts: list[int]

    def covariance(self, data: FloatArray) -> FloatArray:
        """Return the covariance of windows like these."""
        flat = data.reshape(len(data), -1)
        return flat @ flat.T / flat.shape[1]


def take_excerpt(before: Data, after: Data) -> Excerpt:
    """Read windows of 2 s from all over both, each without its mean."""
    if not (isinstance(before, DATA_TYPES) and isinstance(after, DATA_TYPES)):
        raise TypeError("before and after must be Raw, Epochs or Evoked.")
    picks = mne.pick_types(before.info, meg=True, ref_meg=False, exclude="bads")
    names = [before.ch_names[p] for p in picks]
    names = [name for name in names if name not in after.info["bads"]]
    if not names or np.any(find_names(names, after.ch_names) < 0):
        raise ValueError("before and after must have the same MEG channels.")
    pair = [open_recording(readable(x, preload=True), names) for x in (before, after)]
    if pair[0].n_times != pair[1].n_times:
        raise ValueError("before and after must be equally long. Crop both alike.")
    count_clean(pair[0], least=8)
    longest = max(stop - start for start, stop in pair[0].clean)
    length = min(round(2 * pair[0].sfreq), longest)
    spans = [x for span in pair[0].clean for x in Windows(span, length, 0).spans()]
    most = max(1, min(_MAX_WINDOWS, _MAX_VALUES // (length * len(names))))
    spans = replace(pair[0], clean=spans).excerpt(most, length)
    both = np.empty((2, len(names), len(spans), length))
    for recording, windows in zip(pair, both, strict=True):
        for index, (start, _) in enumerate(spans):
            windows[:, index] = recording.good(start, start + length)
    both -= both.mean(axis=-1, keepdims=True)
    kinds = np.array(before.get_channel_types(names))
    return Excerpt(
        both[0],
        both[1],
        [before.info["chs"][pick] for pick in pair[0].picks],
        {kind: np.flatnonzero(kinds == kind) for kind in UNITS if kind in kinds},
        pair[0].sfreq,
        recorded_pose(before.info)[:3, :3],
        [start for start, _ in spans],
    )


def plot_spectra(
    before: Data, after: Data, *, axes: UserAxes = None, show: bool = True
) -> Figure:
    """Draw the spectra before and after filtering, and their ratio, the shielding.

    Parameters
    ----------
    before, after : Raw | Epochs | Evoked
        The data. Up to 24 windows of 2 s are used, spread over the recording.
    axes : array of Axes | None
        Two rows, with a column for each sensor type.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : Figure
        The figure.
    """
    excerpt = take_excerpt(before, after)
    count = len(excerpt.types)
    figure, grid = get_axes(axes, (2, count), (8.4 / count, 2.6))
    for (top, bottom), (kind, rows) in zip(grid.T, excerpt.types.items(), strict=True):
        factor, unit = UNITS[kind]
        levels = []
        for label, data in (("before", excerpt.before), ("after", excerpt.after)):
            powers = []
            for row in rows:  # all at once, the transform's copies fill the memory
                freqs, power = periodogram(data[row], excerpt.sfreq, "hann")
                powers.append(power.mean(axis=0))
            levels.append(factor * np.sqrt(np.mean(powers, axis=0))[1:-1])
            top.loglog(freqs[1:-1], levels[-1], label=label)
        top.set(title=kind, ylabel=f"{unit}/√Hz")
        top.legend()
        bottom.loglog(freqs[1:-1], levels[0] / levels[1].clip(min=1e-30), color="k")
        bottom.axhline(1, color="0.8", zorder=0)
        bottom.set(xlabel="Frequency (Hz)", ylabel="Shielding factor")
    return finish(figure, show)


def plot_channel_noise(
    before: Data, after: Data, *, axes: UserAxes = None, show: bool = True
) -> Figure:
    """Draw each channel's rms before and after, and the noise it has to itself.

    Up to three channels of each type with twice the median noise are named.

    Parameters
    ----------
    before, after : Raw | Epochs | Evoked
        The data.
    axes : list of Axes | None
        One for each sensor type.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : Figure
        The figure.
    """
    excerpt = take_excerpt(before, after)
    with call_context():
        own = np.sqrt(private_variance(excerpt.covariance(excerpt.before)))
    figure, grid = get_axes(axes, (len(excerpt.types), 1), (8, 3))
    for (ax,), (kind, rows) in zip(grid, excerpt.types.items(), strict=True):
        factor, unit = UNITS[kind]
        for label, data in (("before", excerpt.before), ("after", excerpt.after)):
            ax.semilogy(factor * data[rows].std(axis=(1, 2)), ".", ms=4, label=label)
        ax.semilogy(factor * own[rows], "k.", ms=4, label="sensor noise")
        for index in np.argsort(own[rows])[-3:]:
            if own[rows[index]] < 2 * np.median(own[rows]):
                continue
            name = excerpt.chs[rows[index]]["ch_name"]
            place = index, factor * own[rows[index]]
            style = {"textcoords": "offset points", "size": 7, "parse_math": False}
            ax.annotate(name, place, (3, 2), **style)
        ax.set(title=kind, xlabel="Channel", ylabel=f"rms ({unit})")
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return finish(figure, show)


def plot_traces(
    before: Data, after: Data, *, axes: UserAxes = None, show: bool = True
) -> Figure:
    """Draw all channels over 2 s, before and after filtering.

    Of up to 24 windows from all over the recording, it is the one with the largest
    output, where an artefact is most likely to have stayed.

    Parameters
    ----------
    before, after : Raw | Epochs | Evoked
        The data.
    axes : array of Axes | None
        Two rows, with a column for each sensor type.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : Figure
        The figure.
    """
    excerpt = take_excerpt(before, after)
    rows = next(iter(excerpt.types.values()))
    worst = int(np.ptp(excerpt.after[rows], axis=-1).max(axis=0).argmax())
    times = (excerpt.starts[worst] + np.arange(excerpt.after.shape[-1])) / excerpt.sfreq
    if not isinstance(before, mne.io.BaseRaw):
        times = before.times[0] + times % (len(before.times) / excerpt.sfreq)
    count = len(excerpt.types)
    figure, grid = get_axes(axes, (2, count), (8.4 / count, 2.4))
    for column, (kind, rows) in zip(grid.T, excerpt.types.items(), strict=True):
        factor, unit = UNITS[kind]
        pairs = (("before", excerpt.before), ("after", excerpt.after))
        for ax, (label, data), colour in zip(column, pairs, ("C0", "C1"), strict=True):
            ax.plot(times, factor * data[rows, worst].T, colour, lw=0.3, alpha=0.5)
            ax.set(title=f"{kind}, {label}", ylabel=unit, xmargin=0)
        column[-1].set_xlabel("Time (s)")
    return finish(figure, show)
