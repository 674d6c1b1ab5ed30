"""Figures of windings and of the field that they leave."""

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from .._utils.arguments import check_number
from .._utils.figures import UserAxes, finish, get_axes
from .biplanar import BiplanarDesign
from .currents import CoilSystem
from .remnant import FieldModel, as_points


def plot_windings(
    design: BiplanarDesign, *, axes: UserAxes = None, show: bool = True
) -> Figure:
    """Draw the wire on each plane, seen from +z, with the current's direction.

    Parameters
    ----------
    design : BiplanarDesign
        The coil.
    axes : list of Axes | None
        Two axes to draw in.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : Figure
        The figure.
    """
    figure, (row,) = get_axes(axes, (1, 2), (4.4, 4.4))
    limits = (-design.side / 2, design.side / 2)
    for ax, wire in zip(row, design.coil.paths, strict=True):
        ax.plot(*wire[:, :2].T, color="k", lw=0.6)
        steps = np.diff(wire[:, :2], axis=0)[30::90]
        steps /= np.linalg.norm(steps, axis=1, keepdims=True).clip(min=1e-12)
        style = {"color": "tab:red", "pivot": "mid", "scale": 35, "zorder": 3}
        ax.quiver(*wire[30:-1:90, :2].T, *steps.T, **style)
        ax.plot(*wire[0, :2], "o", color="tab:blue", clip_on=False)
        ax.set(xlabel="x (m)", ylabel="y (m)", xlim=limits, ylim=limits, aspect="equal")
        ax.set_title(f"{design.term} coil, z = {wire[0, 2]:+.2f} m")
    return finish(figure, show)


def plot_remaining_field(
    system: CoilSystem,
    remnant: FieldModel,
    currents: ArrayLike,
    *,
    side: float = 0.4,
    centre: ArrayLike = (0, 0, 0),
    axes: UserAxes = None,
    show: bool = True,
) -> Figure:
    """Draw the magnitude of the remaining field in three planes through a cube.

    Parameters
    ----------
    system : CoilSystem
        The coils.
    remnant : FieldModel
        The field with the coils off.
    currents : array-like, shape (n_coils,)
        In A.
    side : float
        The cube's side in metres.
    centre : array-like, shape (3,)
        Its centre.
    axes : list of Axes | None
        Three axes to draw in.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : Figure
        The figure.
    """
    check_number("side", side, 0, above=True)
    middle, edge = as_points(centre, "centre")[0], np.linspace(-side / 2, side / 2, 13)
    square = np.stack(np.meshgrid(edge, edge), axis=-1).reshape(-1, 2)
    planes = [[0, 1], [0, 2], [1, 2]]
    points = np.vstack([middle + square @ np.eye(3)[plane] for plane in planes])
    total = remnant.field(points) + system.field(points, currents)
    maps = 1e9 * np.linalg.norm(total, axis=1).reshape(3, len(edge), len(edge))
    figure, (row,) = get_axes(axes, (1, 3), (3.5, 3.1))
    levels = np.linspace(0, maps.max() or 1.0, 13)
    for ax, (a, b), values in zip(row, planes, maps, strict=True):
        filled = ax.contourf(middle[a] + edge, middle[b] + edge, values, levels)
        ax.set(xlabel=f"{'xyz'[a]} (m)", ylabel=f"{'xyz'[b]} (m)", aspect="equal")
    figure.colorbar(filled, ax=list(row), label="Remaining field (nT)", format="%.2g")
    return finish(figure, show)
