"""The ``axes`` and ``show`` arguments that every figure takes."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mne.viz.utils import plt_show

UserAxes = Axes | Sequence[Axes] | np.ndarray | None


def get_axes(
    axes: UserAxes, shape: tuple[int, int], cell: tuple[float, float]
) -> tuple[Figure, np.ndarray]:
    """Return the user's axes as a grid, or new ones with cells of a size in inches."""
    if axes is None:
        size = (shape[1] * cell[0], shape[0] * cell[1])
        return plt.subplots(*shape, figsize=size, layout="constrained", squeeze=False)
    grid = np.array(axes, object)
    if grid.size != shape[0] * shape[1]:
        raise ValueError(
            f"This figure needs {shape[0]} × {shape[1]} axes, not {grid.size}."
        )
    return grid.flat[0].figure, grid.reshape(shape)


def finish(figure: Figure, show: bool) -> Figure:
    """Show a figure if asked to, and return it."""
    plt_show(show)
    return figure
