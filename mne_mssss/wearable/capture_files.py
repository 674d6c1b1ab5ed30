"""The files of a motion capture: Motive's, BIDS-Motion, and plain tables.

Each gives rows of a time in seconds, a position in metres, and a quaternion.
"""

import json
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from scipy.spatial.transform import Rotation

from .._utils.log import listed
from .._utils.types import FloatArray, PathLike
from ..io.tables import LONG_TABLE, Heading, Table, to_metres

_PLACE, _QUATERNION = ("time", "x", "y", "z"), ("qx", "qy", "qz", "qw")
_ANGLES = ("rx", "ry", "rz"), ("roll", "pitch", "yaw")
_SECONDS = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9}
_SECONDS |= {"milli": 1e-3, "micro": 1e-6, "nano": 1e-9}
# BIDS names each axis by where it points. Right, forward and up are right-handed.
_WAYS = dict(zip("RAFSULPBID", np.eye(3)[[0, 1, 1, 2, 2] * 2], strict=True))
_BACKWARDS = "LPBID"
_Body = TypeVar("_Body")


def _to_seconds(unit: str, path: PathLike) -> float:
    found = re.fullmatch(r"(\w*?)s(ec(ond)?s?)?", unit.lower() or "s")
    if found is None or found[1] not in _SECONDS:
        raise ValueError(f"{path} has times in {unit!r}. Save them in seconds.")
    return _SECONDS[found[1]]


def _radians(angles: FloatArray, units: Sequence[str], path: PathLike) -> FloatArray:
    """Return angles by their units. Without any, only degrees can be recognised."""
    if not any(units) and np.any(np.abs(angles) > 2 * np.pi):
        return np.radians(angles)
    if not all(x.lower().startswith(("deg", "°", "rad")) for x in units):
        raise ValueError(
            f"The angles of {path} may be in degrees or in radians. Name their unit, "
            'as in "rx (deg)" or "rx (rad)".'
        )
    is_radian = [x.lower().startswith("rad") for x in units]
    return np.where(is_radian, angles, np.radians(angles))


def _quaternions(order: str, angles: FloatArray) -> FloatArray:
    """Return those of turns in radians, in an order as SciPy writes it."""
    quaternions = np.full((len(angles), 4), np.nan)
    if (known := np.isfinite(angles).all(axis=1)).any():
        quaternions[known] = Rotation.from_euler(order, angles[known]).as_quat()
    return quaternions


def _in_order(order: str, angles: FloatArray) -> FloatArray:
    """Return the quaternions of angles about x, y and z."""
    return _quaternions(order, angles[:, ["xyz".index(x) for x in order.lower()]])


def _chosen(bodies: dict[str, _Body], body: str | None, path: PathLike) -> _Body:
    if body is None and len(bodies) == 1:
        return next(iter(bodies.values()))
    if body not in bodies:
        raise ValueError(
            f"{path} has the rigid bodies {listed(list(map(repr, bodies)))}. Name the "
            "one on the helmet as body."
        )
    return bodies[body]


def _body_columns(
    heading: Sequence[list[str]], body: str | None, path: PathLike
) -> dict[tuple[str, str], int]:
    """Return the column of each quantity and axis of one of Motive's rigid bodies."""
    *_, quantities, axes = heading
    kinds, names = next(
        ((x, y) for x, y in pairwise(heading) if "rigid body" in map(str.lower, x)),
        ([], []),
    )
    bodies: dict[str, dict[tuple[str, str], int]] = {}
    for k, (kind, name, quantity, axis) in enumerate(
        zip(kinds, names, quantities, axes, strict=False)
    ):
        if kind.lower() == "rigid body":
            bodies.setdefault(name, {})[quantity.lower(), axis.upper()] = k
    if not bodies:
        raise ValueError(
            f"{path} has no rigid body. Export it from Motive with its rigid bodies."
        )
    return _chosen(bodies, body, path)


def _read_motive(file: Table, body: str | None) -> FloatArray:
    rows, path = file.head, file.path
    first = next(cells for _, cells in rows if cells[0].lower() == "format version")
    settings = {k.lower(): x for k, x in zip(first[::2], first[1::2], strict=False)}
    starts = [k for k, (_, cells) in enumerate(rows) if cells[0].lower() == "frame"]
    if not starts or not {"rotation type", "length units"} <= settings.keys():
        raise ValueError(
            f"The heading of {path} is incomplete. Export it from Motive again."
        )
    heading = [cells for _, cells in rows[: starts[0] + 1]]
    columns, order = (
        _body_columns(heading, body, path),
        settings["rotation type"].upper(),
    )
    if order != "QUATERNION" and sorted(order) != [*"XYZ"]:
        raise ValueError(
            f"{path} has rotations of the type {order!r}. Export quaternions."
        )
    wanted = [("position", x) for x in "XYZ"]
    wanted += [("rotation", x) for x in ("XYZW" if order == "QUATERNION" else order)]
    if missing := [" ".join(x) for x in wanted if x not in columns]:
        raise ValueError(
            f"{path} lacks the body's {listed(missing)}. Export it from Motive again."
        )
    picks = {"time": 1} | {" ".join(x): columns[x] for x in wanted}
    table = file.read(Heading(*rows[starts[0]], picks, dict.fromkeys(picks, ""))).values
    table[:, 1:4] *= to_metres(settings["length units"], path)
    if order == "QUATERNION":
        return table
    # Each of Motive's turns is about an axis that the earlier ones have turned.
    return np.c_[table[:, :4], _quaternions(order, np.radians(table[:, 4:]))]


def _read_plain(file: Table, euler: str | None) -> FloatArray:
    path, layouts = file.path, [(*_PLACE, *x) for x in (_QUATERNION, *_ANGLES)]
    heading = file.find_heading(*layouts) or file.require_heading(layouts[0])
    _, _, table, units = file.read(heading)
    table[:, 0] *= _to_seconds(units["time"], path)
    table[:, 1:4] *= [to_metres(units[x] or "m", path) for x in "xyz"]
    if "qw" in units:
        return table
    if euler is None:
        raise ValueError(
            f"{path} has Euler angles, which mean nothing without their order. Pass it "
            'as euler: "ZYX" for yaw, then pitch, then roll about the body\'s own '
            "axes, or small letters for turns about the room's."
        )
    angles = _radians(table[:, 4:], list(units.values())[4:], path)
    return np.c_[table[:, :4], _in_order(euler, angles)]


def _side_file(path: Path, ending: str) -> Path:
    """Return the file that describes a BIDS-Motion table, or one that it inherits."""
    *entities, _ = path.name.split("_")
    for folder in list(path.resolve().parents)[:4]:
        found = [
            x
            for x in sorted(folder.glob(f"*{ending}"))
            if set(x.name.split("_")[:-1]) <= set(entities)
            and (ending.startswith("motion") or "tracksys-" in x.name)
        ]
        if found:
            return max(found, key=lambda x: len(x.name))
    return path.with_name("_".join([*entities, ending]))


def _read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes())) if path.exists() else {}
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} is no JSON object: {error}. Mend it.") from error


def _bids_channels(path: Path) -> list[dict[str, str]]:
    table = Table(path, "table of a motion capture's channels")
    needed = "component", "type", "tracked_point", "units"
    return [row for _, row in table.text_rows(needed, ("name", "reference_frame"))]


def _is_left_handed(frame: dict[str, Any]) -> bool:
    axes = str(frame.get("SpatialAxes", "")).upper()
    if len(axes) != 3 or not set(axes) <= set(_WAYS):
        return bool(frame.get("RotationRule") == "left-hand")
    ways = [_WAYS[x] * (-1 if x in _BACKWARDS else 1) for x in axes]
    return bool(np.linalg.det(ways) < 0)


def _read_bids(file: Table, body: str | None, euler: str | None) -> FloatArray:
    path = Path(file.path).expanduser()
    channels = _bids_channels(_side_file(path, "channels.tsv"))
    bodies: dict[str, dict[str, int]] = {}
    spellings: dict[str, str] = {}
    for k, row in enumerate(channels):
        key = f"{row['type']} {row['component']}".lower()
        point = spellings.setdefault(row["tracked_point"].lower(), row["tracked_point"])
        bodies.setdefault(point, {})[key] = k
    place = [f"pos {x}" for x in "xyz"]
    layouts = [f"ornt quat_{x}" for x in "xyzw"], [f"ornt {x}" for x in "xyz"]
    rigid = {
        name: [own[x] for x in place + layout]
        for layout in layouts[::-1]
        for name, own in bodies.items()
        if all(x in own for x in place + layout)
    }
    if not rigid:
        raise ValueError(
            f"{path} has no tracked point with a position (POS) and an orientation "
            "(ORNT). Export the helmet as a rigid body."
        )
    picks = _chosen(rigid, body, path)
    clocks = [k for k, x in enumerate(channels) if x["type"].upper() == "LATENCY"][:1]
    columns = {str(k): k for k in [*picks, *clocks]}
    names, units = [x.get("name", "") for x in channels], dict.fromkeys(columns, "")
    values = file.read(Heading(0, names, columns, units)).values
    settings = _read_json(_side_file(path, "motion.json"))
    if clocks:
        times = values[:, -1] * _to_seconds(channels[clocks[0]]["units"], path)
    else:
        stated = [settings.get(f"SamplingFrequency{x}") for x in ("Effective", "")]
        rates = [x for x in stated if isinstance(x, int | float) and x > 0]
        if not rates:
            raise ValueError(
                f"{path} has no LATENCY channel, and no SamplingFrequency in its "
                "motion.json. Copy that file too."
            )
        times = np.arange(len(values)) / rates[0]
    own = [channels[k] for k in picks]
    frames = _read_json(_side_file(path, "channels.json")).get("reference_frame", {})
    frame = frames.get("Levels", {}).get(own[3].get("reference_frame"), {})
    frame = frame if isinstance(frame, dict) else {}
    poses, is_left = values[:, : len(picks)], _is_left_handed(frame)
    if re.fullmatch(r"-?[\d.]+", missing := str(settings.get("MissingValues"))):
        poses[np.all(poses[:, :3] == float(missing), axis=1)] = np.nan
    # Reversing all three axes makes a frame right-handed, and leaves each turn as it
    # is.
    places = poses[:, :3] * [to_metres(x["units"], path) for x in own[:3]]
    places, turns = -places if is_left else places, poses[:, 3:]
    if turns.shape[1] == 3:
        # BIDS's turns are about the room's axes.
        order = euler or str(frame.get("RotationOrder")).lower()
        if sorted(order.lower()) != [*"xyz"]:
            raise ValueError(
                f"{path} has Euler angles, and no RotationOrder in its channels.json. "
                "Add that, or pass the order as euler."
            )
        rule = frame.get("RotationRule")
        sign = -1 if rule == ("right-hand" if is_left else "left-hand") else 1
        turns = _radians(sign * turns, [x["units"] for x in own[3:]], path)
        turns = _in_order(order, turns)
    return np.c_[times, places, turns]


def read_poses(path: PathLike, body: str | None, euler: str | None) -> FloatArray:
    """Return a row for each frame of a file, with NaN for those that it lacks."""
    if euler is not None and sorted(str(euler)) not in ([*"xyz"], [*"XYZ"]):
        raise ValueError(
            f'euler must be an order of the three axes, such as "ZYX" or "xyz", and '
            f"not {euler!r}."
        )
    file = Table(path, "motion capture", LONG_TABLE)
    if any(cells[0].lower() == "format version" for _, cells in file.head):
        return _read_motive(file, body)
    if re.search(r"_tracksys-.*_motion\.tsv$", Path(path).name):
        return _read_bids(file, body, euler)
    return _read_plain(file, euler)
