"""Figures of a fitted filter, and of the head positions that it follows."""

import mne
import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from .._utils.figures import UserAxes, finish, get_axes
from .._utils.linalg import singular_values, unit_columns
from .._utils.types import FloatArray
from ..fit.bases import Spherical
from ..fit.stored_geometry import filtered_dipoles
from ..forward.patterns import gain_by_depth
from ..forward.poses import pose_matrix
from ..movement.trajectory import CoilFits, Trajectory
from ..operator.maxwell_operator import MaxwellOperator, fitted_of
from ..registry import BASES
from ..wearable.capture import MotionCapture

_VIEWS = {"From the right": (1, 2), "From behind": (0, 2), "From above": (0, 1)}


def _outlines(geometry: dict[str, FloatArray]) -> list[tuple[FloatArray, FloatArray]]:
    """Return the centre and the semi-axes, as columns, of each expansion's region."""
    if "spheroid_centre" in geometry:
        sizes = [geometry[f"spheroid_{name}"] for name in ("minor", "minor", "major")]
        return [
            (geometry["spheroid_centre"], geometry["spheroid_axes"] * np.ravel(sizes))
        ]
    origins = geometry["origins"]
    gaps = np.linalg.norm(geometry["sensors"] - origins[:, np.newaxis], axis=-1)
    nearest = gaps.min(axis=1)
    radii = geometry.get("radii", nearest)
    return [(x, r * np.eye(3)) for x, r in zip(origins, radii, strict=True)]


def plot_geometry(
    op: MaxwellOperator, *, axes: UserAxes = None, show: bool = True
) -> Figure:
    """Draw the sensors, the head, and the spheres or spheroid from three sides.

    A single origin is drawn with the largest sphere that holds no sensor.

    Parameters
    ----------
    op : MaxwellOperator
        The filter.
    axes : list of Axes | None
        Three axes to draw in.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : Figure
        The figure.
    """
    geometry = fitted_of(op).geometry
    figure, (row,) = get_axes(axes, (1, 3), (2.8, 3.5))
    turn = np.linspace(0, 2 * np.pi, 100)
    regions = _outlines(geometry) if BASES[op.parameters["basis"]].has_region else []
    for ax, (title, view) in zip(row, _VIEWS.items(), strict=True):
        keep = 1e3 * np.eye(3)[list(view)]
        if "scalp" in geometry:
            scalp = geometry["scalp"]
            middle = geometry["origins"].mean(axis=0)
            near = np.linalg.norm(scalp - middle, axis=1) < 0.14
            ax.plot(*keep @ scalp[near].T, ".", ms=1.5, color="0.7", label="scalp")
        if "skull" in geometry:
            flat = geometry["skull"] @ keep.T
            rim = flat[ConvexHull(flat).vertices]
            ax.fill(*rim.T, color="mistyrose", label="brain")
        sensors = keep @ geometry["sensors"].T
        ax.plot(*sensors, "s", ms=2.5, color="tab:blue", label="sensors")
        for index, (centre, semi_axes) in enumerate(regions):
            u, sizes, _ = np.linalg.svd(keep @ semi_axes)
            rim = (u * sizes) @ np.array([np.cos(turn), np.sin(turn)])
            label = None if index else "expansion"
            ax.plot(*rim + (keep @ centre)[:, np.newaxis], color="tab:red", label=label)
            ax.plot(*keep @ centre, "+", color="tab:red")
        labels = [f"{'xyz'[axis]} (mm)" for axis in view]
        ax.set(title=title, xlabel=labels[0], ylabel=labels[1], aspect="equal")
    row[1].legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.3), ncols=2, frameon=False
    )
    return finish(figure, show)


def plot_singular_values(
    op: MaxwellOperator, *, axes: UserAxes = None, show: bool = True
) -> Figure:
    """Draw the singular values of the internal basis, and where they were cut.

    Parameters
    ----------
    op : MaxwellOperator
        The filter. Of frequency bands, the lowest is drawn.
    axes : Axes | None
        The axes to draw in.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : Figure
        The figure.
    """
    fitted = fitted_of(op)
    figure, ((ax,),) = get_axes(axes, (1, 1), (6.4, 3.4))
    spectrum = fitted.spectrum[fitted.spectrum > 1e-7]
    count = fitted.bands[0].recon.shape[1]
    numbers = np.arange(1, len(spectrum) + 1)
    ax.semilogy(numbers, spectrum, ".", color="0.6", label="all patterns")
    kept = spectrum[:count]
    if BASES[op.parameters["basis"]] is Spherical and not fitted.findings:
        # Harmonics are dropped whole, so those kept have a spectrum of their own.
        patterns = fitted.scale[:, np.newaxis] * fitted.bands[0].patterns[:, :count]
        kept = singular_values(unit_columns(patterns[fitted.good]))
    ax.semilogy(np.arange(1, len(kept) + 1), kept / kept[0], ".", label=f"{count} kept")
    ax.axvline(count + 0.5, color="tab:red", lw=1, label="cut")
    ax.set(xlabel="Component", ylabel="Relative singular value")
    ax.legend()
    return finish(figure, show)


def plot_gain_by_depth(
    op: MaxwellOperator, info: mne.Info, *, axes: UserAxes = None, show: bool = True
) -> Figure:
    """Draw what the filter does to the field of a dipole, by the dipole's depth.

    Parameters
    ----------
    op : MaxwellOperator
        The filter. Each frequency band gets its own lines.
    info : Info
        Of the unfiltered data. The head is a template, unless the filter had its own.
    axes : Axes | None
        The axes to draw in.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : Figure
        The figure.
    """
    starts = [0.0, *fitted_of(op).edges]
    figure, ((ax,),) = get_axes(axes, (1, 1), (6.4, 3.4))
    for start in starts:
        fields = filtered_dipoles(op.at_frequency(start), info)
        depths, gains, changes = gain_by_depth(*fields)
        band = f", from {start:g} Hz" if op.band_edges else ""
        (line,) = ax.plot(1e3 * depths, gains, "o-", label=f"gain{band}")
        ax.plot(1e3 * depths, changes, "s--", c=line.get_color(), label=f"change{band}")
    ax.axhline(1, color="0.8", zorder=0)
    ax.set(xlabel="Depth under the scalp (mm)", ylabel="Median over dipoles")
    ax.set_ylim(bottom=0)
    ax.legend(fontsize="small")
    return finish(figure, show)


def plot_head_path(path: Trajectory, sfreq: float, show: bool = True) -> Figure:
    """Draw how far the head has shifted and turned since the start."""
    in_device = np.linalg.inv([pose_matrix(row) for row in path.rows])
    turns = Rotation.from_matrix(in_device[:, :3, :3])
    changes = {
        "Shift (mm)": 1e3 * (in_device[:, :3, 3] - in_device[0, :3, 3]),
        "Turn (°)": (turns * turns[0].inv()).as_rotvec(degrees=True),
    }
    figure, grid = get_axes(None, (2, 1), (8, 2))
    for ax, (label, values) in zip(grid.flat, changes.items(), strict=True):
        ax.plot(path.samples / sfreq, values, linewidth=1, label=["x", "y", "z"])
        ax.set_ylabel(label)
    ax.set_xlabel("Time (s)")
    ax.legend(ncols=3)
    return finish(figure, show)


def plot_coil_fits(coils: CoilFits, show: bool = True) -> Figure:
    """Draw each coil's goodness and its distance, faintly where it is left out."""
    figure, grid = get_axes(None, (2, 1), (8, 2))
    measures = {"Goodness": coils.goodness, "From its place (mm)": 1e3 * coils.errors}
    for ax, (label, values) in zip(grid.flat, measures.items(), strict=True):
        for own, used, name in zip(values.T, coils.used.T, coils.labels, strict=True):
            (line,) = ax.plot(coils.seconds, own, linewidth=1, alpha=0.25)
            in_use = np.where(used, own, np.nan)
            ax.plot(coils.seconds, in_use, color=line.get_color(), lw=1, label=name)
        ax.set_ylabel(label)
    ax.set_xlabel("Time (s)")
    ax.legend(ncols=3, fontsize="small")
    return finish(figure, show)


def plot_capture(motion: MotionCapture, *, show: bool = True) -> Figure:
    """Draw a helmet's shifts and turns from its mean pose, with any gaps."""
    step = 1 + len(motion.times) // 5000
    is_tracked = motion.is_tracked[::step]
    places = motion.positions[::step][is_tracked]
    turns = Rotation.from_quat(motion.quaternions[::step][is_tracked])
    moves = places - places.mean(axis=0), (turns * turns.mean().inv()).as_rotvec()
    figure, (row,) = get_axes(None, (1, 2), (4.5, 2.5))
    units = ("Shift (mm)", 1e3), ("Turn (°)", 180 / np.pi)
    for ax, move, (label, scale) in zip(row, moves, units, strict=True):
        values = np.full((len(is_tracked), 3), np.nan)
        values[is_tracked] = scale * move
        ax.plot(motion.times[::step], values, lw=0.8, label=[*"xyz"])
        ax.set(xlabel="Time (s)", ylabel=label)
    row[0].legend(ncols=3, frameon=False)
    return finish(figure, show)
