"""Tables of fluxgate readings."""

import re
from dataclasses import dataclass

import numpy as np

from .._utils.arguments import check_choice
from .._utils.types import FloatArray, PathLike
from ..io.tables import Table

_LAYOUTS = (("x", "y", "z", "bx", "by", "bz"), ("x", "y", "z", "nx", "ny", "nz", "b"))


_LENGTHS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_FIELDS = dict(t=1.0, mt=1e-3, ut=1e-6, nt=1e-9, pt=1e-12, g=1e-4, mg=1e-7)


@dataclass(frozen=True)
class Readings:
    """Measured components of a field.

    Attributes
    ----------
    positions : array, shape (n_readings, 3)
        In metres.
    directions : array, shape (n_readings, 3)
        The unit vector along which each was measured.
    values : array, shape (n_readings,)
        In T.
    """

    positions: FloatArray
    directions: FloatArray
    values: FloatArray


def _unit_size(
    name: str, stated: str | None, default: str | None, path: PathLike
) -> float:
    if name.startswith("n"):
        return 1.0
    is_field = name.startswith("b")
    sizes, option = (_FIELDS, "field_unit") if is_field else (_LENGTHS, "length_unit")
    units = {re.sub("[µμ]", "u", x.lower()) for x in (stated, default) if x}
    if len(units) != 1 or not units <= set(sizes):
        problem = f"the unit {' and '.join(sorted(units))}" if units else "no unit"
        raise ValueError(
            f"Column {name} of {path} has {problem}. Give it one of"
            f" {'T, mT, µT, nT, pT, G, mG' if is_field else 'm, cm, mm'}, in its"
            f" heading or as {option}=."
        )
    return sizes[units.pop()]


def read_field_table(
    fname: PathLike,
    *,
    length_unit: str | None = None,
    field_unit: str | None = None,
    decimal: str | None = None,
) -> Readings:
    """Read fluxgate readings from a CSV, TSV or space-separated file.

    The columns are ``x, y, z`` and either ``Bx, By, Bz`` or, for one component in
    each row, ``nx, ny, nz, B``. They may come in any order, among others. Units stand
    in the headings, as in ``Bx (nT)``, or in the row under them. Lines above the
    headings are skipped, and so are comments, which start with ``#``. A line that is
    skipped but looks like a reading is named in a warning, and so is one with NaN.

    Parameters
    ----------
    fname : path-like
        The file.
    length_unit : ``"m"`` | ``"cm"`` | ``"mm"`` | None
        For a file that does not state it.
    field_unit : ``"T"`` | ``"mT"`` | ``"uT"`` | ``"nT"`` | ``"pT"`` | None
        For a file that does not state it.
    decimal : ``"."`` | ``","`` | None
        The decimal mark, for a file whose numbers leave it in doubt.

    Returns
    -------
    readings : Readings
        In SI units.
    """
    check_choice("decimal", decimal, (".", ",", None))
    file = Table(fname, "field table")
    if (heading := file.find_heading(*_LAYOUTS)) is None:
        raise ValueError(
            f"{fname} has no row of column names. It needs x, y, z and either Bx, By, "
            'Bz or nx, ny, nz, B, with units as in "x (mm)" and "Bx (nT)", set apart '
            "by commas, semicolons, tabs or spaces."
        )
    lines, _, table, units = file.complete(file.read(heading, decimal=decimal))
    if not len(table):
        raise ValueError(f"{fname} has no readings under its headings.")
    table *= [
        _unit_size(name, unit, field_unit if name[0] == "b" else length_unit, fname)
        for name, unit in units.items()
    ]
    if "bx" in units:
        directions = np.tile(np.eye(3), (len(table), 1))
        return Readings(
            np.repeat(table[:, :3], 3, axis=0), directions, table[:, 3:].ravel()
        )
    lengths = np.linalg.norm(table[:, 3:6], axis=1, keepdims=True)
    if not lengths.all():
        raise ValueError(
            f"{fname}, line {lines[lengths.argmin()]}: nx, ny, nz are all zero."
        )
    return Readings(table[:, :3], table[:, 3:6] / lengths, table[:, 6])
