"""From a stream function to one continuous wire (McPherson 2025, §5.3.4)."""

import contourpy
import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import KDTree

from .._utils.types import FloatArray


def contour_loops(
    grid: FloatArray, stream: FloatArray, step: float
) -> list[FloatArray]:
    """Return closed loops that each carry the current ``step``.

    Parameters
    ----------
    grid : array, shape (n,)
        The coordinates along x and along y.
    stream : array, shape (n, n)
        Indexed by x and then y, and zero at the edges, so that every contour closes.
    step : float
    """
    contours = contourpy.contour_generator(grid, grid, stream.T, line_type="Separate")
    slopes = np.moveaxis(np.array(np.gradient(stream, grid, grid)), 0, -1)
    slope_at = RegularGridInterpolator((grid, grid), slopes)
    loops = []
    for level in np.arange(np.floor(stream.min() / step), np.ceil(stream.max() / step)):
        for line in contours.lines((level + 0.5) * step):
            loop = np.asarray(line, float)
            # The current is ∇S × z.
            slope, along = slope_at(loop[:-1]), np.diff(loop, axis=0)
            forward = np.sum(slope[:, 1] * along[:, 0] - slope[:, 0] * along[:, 1]) > 0
            loops.append(loop if forward else loop[::-1])
    return loops


def join_loops(loops: list[FloatArray], terminal: FloatArray) -> FloatArray:
    """Return one wire that starts and ends at ``terminal`` and runs every loop once.

    Each loop is spliced in where it comes nearest to the wire so far. That link is
    at right angles to the contours, and is run both ways, so its field cancels.
    """
    wire, waiting = terminal[np.newaxis], list(loops)
    while waiting:
        tree = KDTree(wire)
        nearest = [tree.query(loop[:-1]) for loop in waiting]
        index = int(np.argmin([distances.min() for distances, _ in nearest]))
        distances, places = nearest[index]
        entry, loop = int(distances.argmin()), waiting.pop(index)
        at = places[entry]
        wire = np.vstack([wire[: at + 1], loop[entry:-1], loop[: entry + 1], wire[at:]])
    return wire


def svg_drawing(wires: dict[str, FloatArray], side: float) -> str:
    """Return the planes side by side at full scale, with arrows along the current."""
    size, margin = 1e3 * side, 40.0
    width, height = len(wires) * (size + margin) + margin, size + 2 * margin
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width:g}mm" '
        f'height="{height:g}mm" viewBox="0 0 {width:g} {height:g}">',
        '<rect width="100%" height="100%" fill="white"/>',
    ]
    for index, (label, wire) in enumerate(wires.items()):
        left = margin + index * (size + margin)
        points = 1e3 * wire[:, :2] * [1, -1] + [left + size / 2, margin + size / 2]
        path = " ".join(f"{x:.2f},{y:.2f}" for x, y in points)
        parts += [
            f'<text x="{left:g}" y="{margin - 10:g}" font-size="24">{label}, seen from '
            f"+z; the square is {size:g} mm wide</text>",
            f'<rect x="{left:g}" y="{margin:g}" width="{size:g}" height="{size:g}" '
            'fill="none" stroke="gray"/>',
            f'<polyline points="{path}" fill="none" stroke="black"/>',
        ]
        for (x, y), (dx, dy) in zip(
            points[20:-1:40], np.diff(points, axis=0)[20::40], strict=True
        ):
            turn = np.degrees(np.arctan2(dy, dx))
            parts.append(
                f'<path d="M-6,-4L6,0L-6,4Z" fill="red" '
                f'transform="translate({x:.2f} {y:.2f}) rotate({turn:.0f})"/>'
            )
    return "\n".join([*parts, "</svg>", ""])
