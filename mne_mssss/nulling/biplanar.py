"""Coils on two parallel planes, from a stream function (McPherson 2025, §5.2, §5.3)."""

from dataclasses import dataclass, replace

import contourpy
import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import KDTree

from .._utils.arguments import check_choice, check_count, check_number
from .._utils.types import FloatArray, PathLike
from ..forward.coils import vector_coils
from ..forward.dipoles import magnetic_dipole_basis
from ..forward.room import BASIC_TERMS, term_fields
from ..io.writing import kind_by_contents, staged
from .remnant import cube_points
from .wires import Coil

_COPPER = 1.72e-8  # Ω m at 20 °C
_GRID_POINTS = 81
_PARTNERS = {"Bx": "dBx/dz", "By": "dBy/dz", "Bz": "dBz/dz"}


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


@dataclass(frozen=True)
class BiplanarDesign:
    """One wire on each of two planes, connected in series.

    The figures are computed from the wires, in free space.

    Attributes
    ----------
    term : str
        The term of :class:`FieldModel` that it makes.
    coil : Coil
        Its two paths are the wires at +z and at −z.
    side : float
        The planes' side in metres.
    field_per_ampere : float
        In T/A, or T/m/A for a gradient.
    homogeneity : float
        The largest deviation from the ideal field in the target cube, as a fraction
        of that field's largest magnitude there.
    resistance : float
        Of both wires, in Ω.
    reversed : BiplanarDesign | None
        For a balanced coil: the gradient coil that the same wires make with the
        current in the plane at −z reversed.
    """

    term: str
    coil: Coil
    side: float
    field_per_ampere: float
    homogeneity: float
    resistance: float
    reversed: "BiplanarDesign | None" = None

    @property
    def wire_length(self) -> float:
        """The length of both wires together, in metres."""
        return self.coil.length

    def save_csv(self, fname: PathLike, *, overwrite: bool = False) -> None:
        """Write the vertices in the current's order: plane (0 or 1), x, y, z in m.

        Parameters
        ----------
        fname : path-like
            The file.
        overwrite : bool
            Whether an existing file may be replaced.
        """
        rows = np.vstack(
            [np.c_[np.full(len(x), k), x] for k, x in enumerate(self.coil.paths)]
        )
        header = "plane,x (m),y (m),z (m)"
        kind = kind_by_contents("table of a coil's wires", rb"plane,x \(m\)")
        with staged(fname, overwrite, kind) as draft:
            np.savetxt(draft, rows, "%d,%.6f,%.6f,%.6f", header=header, comments="")

    def save_svg(self, fname: PathLike, *, overwrite: bool = False) -> None:
        """Draw both planes at full scale, to print and trace with wire.

        Parameters
        ----------
        fname : path-like
            The file.
        overwrite : bool
            Whether an existing file may be replaced.
        """
        wires = {f"Plane at z = {1e3 * x[0, 2]:+.0f} mm": x for x in self.coil.paths}
        kind = kind_by_contents("drawing of a coil", rb"<(\?xml|svg).*Plane at z")
        with staged(fname, overwrite, kind) as draft:
            draft.write_text(svg_drawing(wires, self.side), encoding="utf-8")

    def __repr__(self) -> str:
        unit = "nT/mA" if self.term in _PARTNERS else "nT/m/mA"
        return (
            f"<BiplanarDesign | {self.term}: {1e6 * self.field_per_ampere:.3g} {unit}, "
            f"within {100 * self.homogeneity:.1f} %, {self.wire_length:.0f} m of wire, "
            f"{self.resistance:.1f} Ω>"
        )


def _waves(x: FloatArray, side: float, count: int) -> FloatArray:
    """Return the cosines and sines of eq. 5.5, which vanish at the plane's edges."""
    return np.sin(np.outer(x / side + 0.5, np.pi * np.arange(1, count + 1)))


def _plane_fields(points: FloatArray, side: float, z: float, count: int) -> FloatArray:
    """Return each wave's field: a stream function is a layer of dipoles along z."""
    nodes, weights = np.polynomial.legendre.leggauss(2 * count + 16)
    nodes, weights = nodes * side / 2, weights * side / 2
    x, y = np.meshgrid(nodes, nodes, indexing="ij")
    layer = np.c_[x.ravel(), y.ravel(), np.full(x.size, z)]
    waves = _waves(nodes, side, count) * weights[:, np.newaxis]
    return magnetic_dipole_basis(vector_coils(points), layer)[:, 2::3] @ np.kron(
        waves, waves
    )


def _ideal(term: str, points: FloatArray) -> FloatArray:
    return term_fields(vector_coils(points), np.zeros(3), 2)[:, BASIC_TERMS.index(term)]


def _measured(
    term: str, coil: Coil, points: FloatArray, side: float, diameter: float
) -> BiplanarDesign:
    ideal, actual = _ideal(term, points).reshape(-1, 3), coil.field(points)
    strength = float(np.sum(ideal * actual) / np.sum(ideal**2))
    deviation = np.linalg.norm(actual / strength - ideal, axis=1).max()
    return BiplanarDesign(
        term,
        coil,
        side,
        field_per_ampere=strength,
        homogeneity=float(deviation / np.linalg.norm(ideal, axis=1).max()),
        resistance=_COPPER * coil.length / (np.pi * diameter**2 / 4),
    )


def design_biplanar(
    term: str,
    *,
    side: float = 1.6,
    separation: float = 1.5,
    target_side: float = 0.4,
    n_contours: int = 14,
    n_harmonics: int = 4,
    power_weight: float = 1e-5,
    balance: float = 0.0,
    wire_diameter: float = 0.56e-3,
) -> BiplanarDesign:
    """Design a coil on two square planes at z = ± separation / 2.

    Parameters
    ----------
    term : str
        The uniform or gradient term to make, such as ``"Bx"`` or ``"dBz/dz"``: see
        :class:`FieldModel`.
    side : float
        The planes' side in metres.
    separation : float
        Their distance in metres.
    target_side : float
        The side of the central cube in which the field is to be ideal.
    n_contours : int
        The turns around the stream function's highest peak.
    n_harmonics : int
        The cosines, and the sines, along each axis (N and M in eq. 5.5).
    power_weight : float
        The penalty on dissipated power (ω in eq. 5.7), relative to the field that the
        most efficient pattern makes. More gives simpler, less homogeneous windings.
    balance : float
        For a uniform term, the weight α of eq. 5.8. Above 0 the coil is balanced: with
        one plane reversed it also makes that component's gradient along z.
    wire_diameter : float
        Of the copper, in metres.

    Returns
    -------
    design : BiplanarDesign
        The wires and their figures.
    """
    check_choice("term", term, BASIC_TERMS)
    for name, value in (
        ("side", side),
        ("separation", separation),
        ("wire_diameter", wire_diameter),
    ):
        check_number(name, value, 0, 20, above=True)
    check_number("target_side", target_side, 0, 0.9 * min(side, separation), above=True)
    check_number("power_weight", power_weight, 0, above=True)
    check_number("balance", balance, 0)
    check_count("n_contours", n_contours, 1, 100)
    check_count("n_harmonics", n_harmonics, 1, 10)
    if balance and term not in _PARTNERS:
        raise ValueError('A balanced coil is designed from "Bx", "By" or "Bz".')
    count, points = 2 * n_harmonics, cube_points(target_side)
    upper, lower = (
        _plane_fields(points, side, z, count) for z in (separation / 2, -separation / 2)
    )
    # With ∫|∇S|² as the unit of each wave, the power is the sum of squared weights.
    squares = np.arange(1, count + 1) ** 2
    unit = np.add.outer(squares, squares).ravel() ** -0.5
    ideal = _ideal(term, points)
    # The target's symmetry in z decides whether the planes carry like currents.
    sign = max((1, -1), key=lambda s: np.linalg.norm(ideal @ (upper + s * lower)))
    rows = [(upper + sign * lower) * unit]
    rows.append(np.sqrt(power_weight) * np.linalg.norm(rows[0], 2) * np.eye(count**2))
    if balance:
        # The gradient's strength is left free, so only its shape counts.
        shape, other = _ideal(_PARTNERS[term], points), (upper - sign * lower) * unit
        rows.append(
            np.sqrt(balance)
            * (other - np.outer(shape, shape @ other) / (shape @ shape))
        )
    design = np.vstack(rows)
    weights = np.linalg.lstsq(
        design, np.pad(ideal, (0, len(design) - len(ideal))), rcond=None
    )[0]

    grid = np.linspace(-side / 2, side / 2, _GRID_POINTS)
    waves = _waves(grid, side, count)
    stream = waves @ (weights * unit).reshape(count, count) @ waves.T
    loops = contour_loops(grid, stream, np.abs(stream).max() / n_contours)
    wire = join_loops(loops, terminal=np.array([0.0, -side / 2]))
    top, bottom = (
        np.c_[wire, np.full(len(wire), z)] for z in (separation / 2, -separation / 2)
    )
    result = _measured(term, Coil([top, bottom[::sign]]), points, side, wire_diameter)
    if not balance:
        return result
    partner = _measured(
        _PARTNERS[term], Coil([top, bottom[::-sign]]), points, side, wire_diameter
    )
    return replace(result, reversed=partner)
