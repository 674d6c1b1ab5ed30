"""Figures of a sensor calibration and of a head's location."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._utils.figures import UserAxes, finish, get_axes
from .._utils.types import BoolArray

_VIEWS = ((0, 1), (0, 2), (1, 2))


def _view(ax: Any, across: int, up: int) -> None:
    ax.set(xlabel=f"{'xyz'[across]} (mm)", ylabel=f"{'xyz'[up]} (mm)", aspect="equal")


def plot_calibration(
    own: Mapping[str, Any], is_known: BoolArray, axes: UserAxes, show: bool
) -> Figure:
    """Draw the fields of a SensorCalibration."""
    figure, grid = get_axes(axes, (2, 3), (3.6, 3.0))
    places, numbers = 1e3 * own["positions"], np.arange(len(is_known))
    for ax, view in zip(grid[0], _VIEWS, strict=True):
        points = places[is_known][:, view].T
        ax.quiver(
            *points, *own["orientations"][is_known][:, view].T, color="0.7", width=0.004
        )
        dots = ax.scatter(*points, c=100 * own["residuals"][is_known], s=14, vmin=0)
        ax.plot(*places[~is_known][:, view].T, "rx")
        _view(ax, *view)
    figure.colorbar(dots, ax=grid[0, -1], label="Residual (%); under 2 is good")
    for ax, values, label in zip(
        grid[1],
        (own["gains"], 1e3 * own["position_sd"], np.degrees(own["angle_sd"])),
        ("Gain", "Uncertainty of position (mm)", "Uncertainty of direction (°)"),
        strict=True,
    ):
        ax.plot(numbers[is_known], values[is_known], ".")
        ax.plot(
            numbers[~is_known],
            0.02 + 0 * numbers[~is_known],
            "rx",
            transform=ax.get_xaxis_transform(),
        )
        ax.set(xlabel="Channel", ylabel=label)
    grid[1, 0].errorbar(
        numbers[is_known],
        own["gains"][is_known],
        (own["gain_sd"] * np.abs(own["gains"]))[is_known],
        fmt="none",
    )
    return finish(figure, show)


def plot_location(own: Mapping[str, Any], axes: UserAxes, show: bool) -> Figure:
    """Draw the fields of a HeadLocation."""
    figure, grid = get_axes(axes, (2, 2), (4.2, 3.6))
    for ax, view in zip(grid.flat, _VIEWS, strict=False):
        ax.plot(*1e3 * own["sensors"][:, view].T, ".", color="0.7", label="Sensors")
        ax.plot(
            *1e3 * own["digitised"][:, view].T,
            "o",
            mfc="none",
            ms=10,
            label="Digitised",
        )
        ax.plot(*1e3 * own["positions"][own["used"]][:, view].T, "k+", label="Found")
        ax.plot(
            *1e3 * own["positions"][~own["used"]][:, view].T, "rx", label="Left out"
        )
        for number, place in enumerate(1e3 * own["positions"][:, view], 1):
            if np.isfinite(place).all():
                ax.annotate(str(number), place, (7, 7), textcoords="offset points")
        _view(ax, *view)
    grid[0, 0].legend(fontsize="small")
    grid[0, 0].set_title(f"Head frame; uncertainty {1e3 * own['uncertainty']:.1f} mm")
    grid[1, 1].plot(own["times"], 1e3 * own["slip"], ".-")
    grid[1, 1].set(
        xlabel="Time (s)",
        ylabel="Slip of the helmet (mm); under 2 is good",
        ylim=(0, None),
    )
    return finish(figure, show)
