"""Figures of data before and after filtering, and of what was removed from them."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator
from scipy.cluster.hierarchy import fclusterdata
from scipy.signal import periodogram, welch

from .._utils.arguments import check_count
from .._utils.channels import find_names, names_where
from .._utils.figures import UserAxes, finish, get_axes
from .._utils.linalg import eigh_descending
from .._utils.threads import call_context
from .._utils.types import DATA_TYPES, Data, FloatArray, IntArray
from ..data.lazy import readable
from ..data.recording import Recording, count_clean, open_recording
from ..data.spans import Windows, blocks, some_of
from ..data.statistics import private_variance
from ..forward.helmet import fit_helmet_sphere
from ..forward.poses import recorded_pose
from ..operator.editing import Picks, choose_components, waveform_rows
from ..operator.maxwell_operator import MaxwellOperator, fitted_of

# A figure needs only a sample of a long recording.
_MAX_WINDOWS, _MAX_VALUES = 24, 2_500_000
UNITS = {"mag": (1e15, "fT"), "grad": (1e13, "fT/cm")}
Map = tuple[FloatArray, FloatArray, bool]
_N_SHOWN = 8
# A time course is drawn as the range within each of this many stretches.
_N_STRETCHES = 2000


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
    spans = some_of(spans, most)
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


def sensor_maps(excerpt: Excerpt) -> dict[str, Map]:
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
    maps: dict[str, Map] = {}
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


def draw_map(ax: Axes, layout: Map, pattern: FloatArray) -> AxesImage:
    """Draw one field pattern."""
    sites, weights, signed = layout
    values = weights @ pattern if signed else np.sqrt(weights @ pattern**2)
    cmap = "RdBu_r" if signed else "Reds"
    return mne.viz.plot_topomap(
        values, sites, axes=ax, cmap=cmap, contours=0, show=False
    )[0]


def plot_removed(
    before: Data,
    after: Data,
    *,
    n_components: int = 4,
    axes: UserAxes = None,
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
    excerpt = take_excerpt(before, after)
    check_count("n_components", n_components, 1, len(excerpt.chs))
    removed = np.subtract(excerpt.before, excerpt.after, out=excerpt.after)
    removed[excerpt.types.get("grad", [])] /= 100
    power, patterns = eigh_descending(excerpt.covariance(removed))
    maps = sensor_maps(excerpt)
    figure, grid = get_axes(axes, (len(maps), n_components), (2.1, 2.5))
    for row, (name, layout) in zip(grid, maps.items(), strict=True):
        # Gradiometers were weighted by 1 cm, so 1e15 gives fT/cm.
        unit = UNITS["grad" if name == "gradient" else "mag"][1]
        fields = 1e15 * patterns * np.sqrt(np.maximum(power, 0))
        for ax, pattern in zip(row, fields.T, strict=False):
            image = draw_map(ax, layout, pattern)
            bar = figure.colorbar(
                image, ax=ax, location="bottom", shrink=0.7, ticks=MaxNLocator(2)
            )
            bar.set_label(unit, size="small")
            bar.ax.tick_params(labelsize="x-small")
        row[0].set_ylabel(name)
    for ax, value in zip(grid[0], power, strict=False):
        ax.set_title(
            f"{1e12 * np.sqrt(max(value, 0) / len(power)):.3g} pT rms", size="medium"
        )
    return finish(figure, show)


def plot_findings(
    op: MaxwellOperator, *, axes: UserAxes = None, show: bool = True
) -> Figure:
    """Draw the strength of each kind of interference that ``"auto"`` removed.

    Parameters
    ----------
    op : MaxwellOperator
        The filter. Frequency bands are summed.
    axes : Axes | None
        The axes to draw in.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : Figure
        The figure.
    """
    if not (findings := fitted_of(op).findings):
        raise ValueError('Only method="auto" names what it removes. See plot_removed.')
    powers: dict[str, float] = {}
    for name, size in (item for band in findings for item in band.removed.items()):
        powers[name] = powers.get(name, 0.0) + (1e12 * size) ** 2
    figure, ((ax,),) = get_axes(axes, (1, 1), (6.4, 1.2 + 0.3 * len(powers)))
    names = sorted(powers, key=powers.__getitem__)
    bars = ax.barh(names, [powers[x] ** 0.5 for x in names], log=bool(names))
    ax.bar_label(bars, fmt="%.3g", padding=3)
    ax.set(xlabel="Removed, rms over the channels (pT)", xmargin=0.15)
    return finish(figure, show)


def _courses(recording: Recording, rows: FloatArray) -> tuple[FloatArray, ...]:
    """Return times with the waveforms' ranges, and frequencies with their spectra."""
    sfreq, step = recording.sfreq, -(-recording.n_times // _N_STRETCHES)
    spans = blocks(recording.clean, step * int(np.ceil(4 * sfreq / step)))
    length = min(round(2 * sfreq), max(stop - start for start, stop in spans))
    times, ranges, spectra = [], [], []
    for start, stop in spans:
        values = rows @ recording.good(start, stop)
        limits = np.r_[: stop - start : step]
        times.append((start + limits) / sfreq)
        ranges.append([x.reduceat(values, limits, 1) for x in (np.minimum, np.maximum)])
        if stop - start >= length:
            freqs, power = welch(values, sfreq, nperseg=length)
            spectra.append(power)
    both: FloatArray = np.concatenate(ranges, axis=-1)
    both -= np.median(both.mean(axis=0), axis=-1, keepdims=True)
    return np.concatenate(times), both, freqs, np.mean(spectra, axis=0)


def plot_components(
    op: MaxwellOperator,
    inst: Data,
    picks: Picks | None = None,
    *,
    axes: UserAxes = None,
    show: bool = True,
) -> Figure:
    """Draw the map, time course and spectrum of components that ``"auto"`` found.

    Parameters
    ----------
    op : MaxwellOperator
        The filter.
    inst : Raw | Epochs | Evoked
        The data before filtering. Epochs are laid end to end, and BAD annotations are
        left out.
    picks : int | str | list | None
        Indices into ``op.findings.components``, or names such as ``"eyes"``. None
        shows eight: those in doubt first, and then the strongest apart from the room's.
    axes : array of Axes, shape (n_picks, 3) | None
        The axes to draw in.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : Figure
        The figure.
    """
    fitted = fitted_of(op, all_bands=True)
    chosen = choose_components(fitted, 0 if picks is None else picks)
    components = fitted.findings[0].components
    if picks is None:
        keys = [(not x.is_in_doubt, x.kind == "room", -x.strength) for x in components]
        chosen = sorted(range(len(keys)), key=keys.__getitem__)[:_N_SHOWN]
    if not chosen:
        raise ValueError("picks is empty. Name a component, or leave it out.")
    excerpt, names = take_excerpt(inst, inst), names_where(fitted.names, fitted.good)
    if np.any(find_names(names, inst.ch_names) < 0):
        raise ValueError("Pass the data that the operator was fitted to, unfiltered.")
    recording = open_recording(readable(inst, preload=False), names)
    sizes = 1e15 * np.c_[[components[k].strength for k in chosen]]
    times, ranges, freqs, spectra = _courses(
        recording, sizes * waveform_rows(fitted, chosen)
    )
    name, layout = next(iter(sensor_maps(excerpt).items()))
    rows = find_names([ch["ch_name"] for ch in excerpt.chs], fitted.names)
    figure, grid = get_axes(axes, (len(chosen), 3), (3.6, 1.7))
    for row, (index, (left, middle, right)) in enumerate(
        zip(chosen, grid, strict=True)
    ):
        one = components[index]
        draw_map(left, layout, one.pattern[rows] * (rows >= 0))
        left.set_ylabel(name)
        middle.fill_between(times, *ranges[:, row], color="k", linewidth=0.5)
        middle.set_ylabel("fT rms")
        middle.set_title(
            f"{index}: {one.kind}, {'removed' if one.is_removed else 'kept'} "
            f"(brain with {one.brain_probability:.0%})",
            size="medium",
        )
        right.loglog(freqs[1:], np.sqrt(spectra[row, 1:]), color="k", linewidth=0.8)
        right.set_ylabel("fT/√Hz")
        right.tick_params(which="minor", labelleft=False)
    middle.set_xlabel("Time (s)")
    right.set_xlabel("Frequency (Hz)")
    return finish(figure, show)
