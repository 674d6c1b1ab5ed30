"""Figures of what a filter removed."""

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator
from scipy.cluster.hierarchy import fclusterdata
from scipy.signal import welch

from .._utils.arguments import check_count
from .._utils.channels import find_names, names_where
from .._utils.linalg import eigh_descending
from .._utils.types import Data, FloatArray
from ..forward.sensors import fit_helmet_sphere
from ..operator.editing import Picks, choose_components, waveform_rows
from ..operator.maxwell_operator import MaxwellOperator, fitted_of
from ..stream.lazy import readable
from ..stream.recording import Recording, open_recording
from ..stream.spans import blocks
from .axes import UserAxes, finish, get_axes
from .data import UNITS, Excerpt, take_excerpt

Map = tuple[FloatArray, FloatArray, bool]
_N_SHOWN = 8
# A time course is drawn as the range within each of this many stretches.
_N_STRETCHES = 2000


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
        values, limits = (
            rows @ recording.good(start, stop),
            np.r_[: stop - start : step],
        )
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
        shows the eight strongest, whether removed or kept, apart from the room's.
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
        keys = [(x.kind in ("external", "empty room"), -x.strength) for x in components]
        chosen = sorted(sorted(range(len(keys)), key=keys.__getitem__)[:_N_SHOWN])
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
