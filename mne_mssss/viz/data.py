"""Figures of data before and after filtering."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import fclusterdata
from scipy.signal import periodogram

from .._utils.channels import find_names
from .._utils.checks import check_count
from .._utils.linalg import eigh_descending
from .._utils.threads import running
from .._utils.types import FloatArray, IntArray
from ..geometry.poses import recorded_pose
from ..geometry.shapes import fit_helmet_sphere
from ..noise.excess import private_variance
from ..streaming.output import DATA_TYPES, readable
from ..streaming.recording import open_recording
from ..streaming.spans import Windows
from ..streaming.statistics import count_clean
from .axes import finish, get_axes

# A figure needs only a sample of a long recording.
_MAX_WINDOWS, _MAX_VALUES = 24, 4_000_000
_UNITS = {"mag": (1e15, "fT"), "grad": (1e13, "fT/cm")}


@dataclass(frozen=True)
class _Excerpt:
    """The same windows of the good MEG channels, shape (n_channels, n_windows, n)."""

    before: FloatArray
    after: FloatArray
    chs: list[dict[str, Any]]
    types: dict[str, IntArray]
    sfreq: float
    to_head: FloatArray

    def covariance(self, data: FloatArray) -> FloatArray:
        flat = data.reshape(len(data), -1)
        return flat @ flat.T / flat.shape[1]


def _excerpt(before: Any, after: Any) -> _Excerpt:
    if not (isinstance(before, DATA_TYPES) and isinstance(after, DATA_TYPES)):
        raise TypeError("before and after must be Raw, Epochs or Evoked.")
    picks = mne.pick_types(before.info, meg=True, ref_meg=False, exclude="bads")
    names = [
        before.ch_names[p]
        for p in picks
        if before.ch_names[p] not in after.info["bads"]
    ]
    if not names or np.any(find_names(names, after.ch_names) < 0):
        raise ValueError("before and after must have the same MEG channels.")
    pair = [open_recording(readable(x, preload=True), names) for x in (before, after)]
    if pair[0].n_times != pair[1].n_times:
        raise ValueError("before and after must be equally long. Crop both alike.")
    count_clean(pair[0], least=8)
    longest = max(stop - start for start, stop in pair[0].clean)
    length = min(round(2 * pair[0].sfreq), longest)
    spans = [x for span in pair[0].clean for x in Windows(span, length, 0).spans()]
    count = max(1, min(len(spans), _MAX_WINDOWS, _MAX_VALUES // (length * len(names))))
    spans = [
        spans[index] for index in np.linspace(0, len(spans) - 1, count).astype(int)
    ]
    both = np.empty((2, len(names), count, length))
    for recording, windows in zip(pair, both, strict=True):
        for index, (start, _) in enumerate(spans):
            windows[:, index] = recording.good(start, start + length)
    both -= both.mean(axis=-1, keepdims=True)
    kinds = np.array(before.get_channel_types(names))
    return _Excerpt(
        both[0],
        both[1],
        [before.info["chs"][pick] for pick in pair[0].picks],
        {kind: np.flatnonzero(kinds == kind) for kind in _UNITS if kind in kinds},
        pair[0].sfreq,
        recorded_pose(before.info)[:3, :3],
    )


def plot_spectra(
    before: Any, after: Any, *, axes: Any = None, show: bool = True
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
    excerpt = _excerpt(before, after)
    figure, grid = get_axes(
        axes, (2, len(excerpt.types)), (8.4 / len(excerpt.types), 2.6)
    )
    for (top, bottom), (kind, rows) in zip(grid.T, excerpt.types.items(), strict=True):
        factor, unit = _UNITS[kind]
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
    before: Any, after: Any, *, axes: Any = None, show: bool = True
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
    excerpt = _excerpt(before, after)
    with running():
        own = np.sqrt(private_variance(excerpt.covariance(excerpt.before)))
    figure, grid = get_axes(axes, (len(excerpt.types), 1), (8, 3))
    for (ax,), (kind, rows) in zip(grid, excerpt.types.items(), strict=True):
        factor, unit = _UNITS[kind]
        for label, data in (("before", excerpt.before), ("after", excerpt.after)):
            ax.semilogy(factor * data[rows].std(axis=(1, 2)), ".", ms=4, label=label)
        ax.semilogy(factor * own[rows], "k.", ms=4, label="sensor noise")
        for index in np.argsort(own[rows])[-3:]:
            if own[rows[index]] < 2 * np.median(own[rows]):
                continue
            name, place = (
                excerpt.chs[rows[index]]["ch_name"],
                (index, factor * own[rows[index]]),
            )
            ax.annotate(
                name,
                place,
                (3, 2),
                textcoords="offset points",
                size=7,
                parse_math=False,
            )
        ax.set(title=kind, xlabel="Channel", ylabel=f"rms ({unit})")
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return finish(figure, show)


def _maps(excerpt: _Excerpt) -> dict[str, tuple[FloatArray, FloatArray, bool]]:
    """Return, for each map: site positions, weights on the channels, and if signed.

    Sensors that share a site cannot share a map. Radial ones keep their sign; the
    others are combined into a magnitude.
    """
    locs = np.array([ch["loc"] for ch in excerpt.chs])
    outward = locs[:, :3] - fit_helmet_sphere(locs[:, :3])[0]
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    x, y, z = excerpt.to_head @ outward.T
    polar, azimuth = np.arccos(z.clip(-1, 1)), np.arctan2(y, x)
    flat = polar[:, np.newaxis] * np.c_[np.cos(azimuth), np.sin(azimuth)]
    flat *= 0.095 / polar.max()
    facing = np.sum(outward * locs[:, 9:], axis=1)
    groups = {"gradient": excerpt.types.get("grad", np.zeros(0, int))}
    mags = excerpt.types.get("mag", np.zeros(0, int))
    is_radial = np.abs(facing[mags]) > 0.7
    groups = {"radial": mags[is_radial], "tangential": mags[~is_radial]} | groups
    maps: dict[str, tuple[FloatArray, FloatArray, bool]] = {}
    for name, rows in groups.items():
        if len(rows) < max(4, len(locs) / 10):
            continue
        sites = fclusterdata(flat[rows], 0.005, "distance", method="complete")
        member = sites == np.unique(sites)[:, np.newaxis]
        share = member / member.sum(axis=1, keepdims=True)
        weights = np.zeros((len(share), len(locs)))
        weights[:, rows] = share * np.sign(facing[rows]) if name == "radial" else member
        maps[name] = (share @ flat[rows], weights, name == "radial")
    return maps


def plot_removed(
    before: Any,
    after: Any,
    *,
    n_components: int = 4,
    axes: Any = None,
    show: bool = True,
) -> Figure:
    """Draw the topographies of the strongest components of what was removed.

    Parameters
    ----------
    before, after : Raw | Epochs | Evoked
        The data.
    n_components : int
        How many principal components of their difference.
    axes : array of Axes | None
        A column for each component, and a row for each of the radial field, the
        tangential field and the planar gradient that the array has.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : Figure
        The figure.
    """
    excerpt = _excerpt(before, after)
    check_count("n_components", n_components, 1, len(excerpt.chs))
    removed = np.subtract(excerpt.before, excerpt.after, out=excerpt.after)
    removed[excerpt.types.get("grad", [])] /= 100
    power, patterns = eigh_descending(excerpt.covariance(removed))
    maps = _maps(excerpt)
    figure, grid = get_axes(axes, (len(maps), n_components), (2, 2.1))
    for row, (name, (sites, weights, signed)) in zip(grid, maps.items(), strict=True):
        for ax, pattern in zip(row, patterns.T, strict=False):
            values = weights @ pattern if signed else np.sqrt(weights @ pattern**2)
            cmap = "RdBu_r" if signed else "Reds"
            mne.viz.plot_topomap(
                values, sites, axes=ax, cmap=cmap, contours=0, show=False
            )
        row[0].set_ylabel(name)
    for ax, value in zip(grid[0], power, strict=False):
        ax.set_title(
            f"{1e12 * np.sqrt(max(value, 0) / len(power)):.3g} pT rms", size="medium"
        )
    return finish(figure, show)
