"""The coils of a calibration run, and their fields."""

import os
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._utils.arguments import check_number, is_keyword
from .._utils.linalg import svd, unit_columns
from .._utils.types import FloatArray, PathLike
from ..forward.coils import vector_coils
from ..forward.room import term_fields
from ..io.tables import Table, to_metres

HALO = "halo"
_HALO_RADIUS = 0.12  # SPM's; FieldTrip has 0.127
_HALO_MOMENT = 0.04905 / 2120  # area in m², over the resistance in Ω
_HALO_INNER = [(0, 0.0635), (0, 0), (-0.055, -0.03175), (0.055, -0.03175)]
_COLUMNS = ("x", "y", "z", "mx", "my", "mz")
_MU_0_OVER_4PI = 1e-7
_LEAST_COILS = 6  # as many as a channel has unknowns
_N_TERMS = {8: 2, 15: 3, 24: 4}


@dataclass(frozen=True)
class KnownCoils:
    """Dipoles with six columns, of place and moment, or the terms of room fields."""

    table: FloatArray

    @property
    def are_dipoles(self) -> bool:
        """Whether they are small coils near the sensors."""
        return self.table.shape[1] == len(_COLUMNS)

    def fields(self, points: FloatArray) -> FloatArray:
        """Return the field per volt, in the shape (n_points, n_coils, 3)."""
        if not self.are_dipoles:
            terms = term_fields(
                vector_coils(points), np.zeros(3), _N_TERMS[self.table.shape[1]]
            )
            return (terms @ self.table.T).reshape(len(points), 3, -1).swapaxes(1, 2)
        r, moments = points[:, np.newaxis] - self.table[:, :3], self.table[:, 3:]
        squares = np.einsum("pck,pck->pc", r, r)[..., np.newaxis] + 1e-12
        along = np.einsum("pck,ck->pc", r, moments)[..., np.newaxis]
        return np.asarray(
            _MU_0_OVER_4PI
            * (3 * along * r / squares - moments)
            / (squares * np.sqrt(squares))
        )

    def slopes(self, points: FloatArray) -> FloatArray:
        """Return the fields' derivatives along x, y and z, in a further last axis."""
        return (
            np.stack(
                [
                    self.fields(points + x) - self.fields(points - x)
                    for x in 1e-5 * np.eye(3)
                ],
                -1,
            )
            / 2e-5
        )

    @property
    def plane(self) -> tuple[FloatArray, FloatArray] | None:
        """The centre and normal of a flat board, in which mirror images fit alike."""
        if not self.are_dipoles:
            return None
        centre, moments = (
            self.table[:, :3].mean(axis=0),
            unit_columns(self.table[:, 3:].T).T,
        )
        normal = svd(self.table[:, :3] - centre)[2][-1]
        normal *= np.copysign(1, normal[np.abs(normal).argmax()])
        is_flat = np.abs((self.table[:, :3] - centre) @ normal).max() < 0.003
        return (
            (centre, normal)
            if is_flat and np.abs(moments @ normal).min() > 0.99
            else None
        )


def _halo(radius: float) -> FloatArray:
    angles = np.radians(60 - 30 * np.arange(12))  # clockwise, ending on the y axis
    places = np.vstack([radius * np.c_[np.cos(angles), np.sin(angles)], _HALO_INNER])
    return np.c_[places, np.tile([0, 0, 0, _HALO_MOMENT], (len(places), 1))]


def _read_table(path: PathLike) -> FloatArray:
    file = Table(path, "table of coils")
    _, _, table, units = file.read(file.require_heading(_COLUMNS))
    table[:, :3] *= [to_metres(units[x] or "m", path) for x in "xyz"]
    return table


def read_known_coils(
    coils: str | PathLike | ArrayLike, radius: float | None
) -> KnownCoils:
    """Check the ``coils`` argument of the calibration."""
    check_number("radius", radius, 0.08, 0.5)
    if isinstance(coils, str) and is_keyword(coils.lower(), HALO):
        return KnownCoils(_halo(radius or _HALO_RADIUS))
    if radius is not None:
        raise ValueError(
            f'radius is that of the "{HALO}". With other coils, leave it out.'
        )
    table = (
        _read_table(coils)
        if isinstance(coils, str | os.PathLike)
        else np.array(coils, float)
    )
    if (
        table.ndim != 2
        or table.shape[1] not in (6, *_N_TERMS)
        or not np.isfinite(table).all()
    ):
        raise ValueError(
            f'coils must be "{HALO}", or finite numbers with a row for each coil: six '
            "for "
            "a dipole's place and moment, or the 8, 15 or 24 terms of its field."
        )
    known = KnownCoils(table)
    if (
        len(table) < _LEAST_COILS
        or not table[:, 3 * known.are_dipoles :].any(axis=1).all()
    ):
        raise ValueError(
            f"A calibration needs at least {_LEAST_COILS} coils, each with a field."
        )
    if known.are_dipoles and np.abs(table[:, :3]).max() > 5:
        raise ValueError(
            "The coils are over 5 m from their origin. Give their places in metres."
        )
    return known
