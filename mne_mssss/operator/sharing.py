"""What must not be in an operator or a report, since those are given to others."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from .._utils.types import FloatArray
from .fitted import FittedFilter

_NO_PATHS = ("skip_by_annotation", "bads")
_SCALP_METRES = 0.012  # outside the inner skull


def without_folders(text: str, paths: Iterable[object]) -> str:
    """Return a message in which some files are named without their folders."""
    # A path of Windows is divided at both kinds of slash.
    folders = {str(x).removesuffix(PureWindowsPath(str(x)).name) for x in paths}
    for folder in sorted(folders, key=len, reverse=True):
        text = text.replace(folder, "") if folder.strip("./\\") else text
    return text


def _named(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_named, value))
    return PureWindowsPath(value).name if isinstance(value, str) else value


def _without_face(scalp: FloatArray, skull: FloatArray) -> FloatArray:
    """Return the scalp, with a smooth surface in the place of the face and the ears."""
    centre = skull.mean(axis=0)
    outward = skull - centre
    smooth = skull + _SCALP_METRES * outward / np.linalg.norm(outward, axis=1)[:, None]
    points = np.vstack([scalp, smooth])
    is_face = (points[:, 2] < centre[2]) & (points[:, 1] > centre[1] - 0.05)
    return points[is_face == (np.arange(len(points)) >= len(scalp))]


def shareable(fitted: FittedFilter) -> FittedFilter:
    """Return a filter that holds no folder's name, and no point of an MRI's face."""
    record, shapes = fitted.record, fitted.geometry
    given = {k: x for k, x in record.parameters.items() if k not in _NO_PATHS}
    paths = [
        x for own in given.values() for x in (own if isinstance(own, list) else [own])
    ]
    named = {name: _named(value) for name, value in given.items()}
    named |= {"subjects_dir": "<folder>"} if given["subjects_dir"] else {}
    warnings = [without_folders(x, paths) for x in record.warnings]
    if (given["bem"] or given["subject"]) and "scalp" in shapes:
        shapes = shapes | {"scalp": _without_face(shapes["scalp"], shapes["skull"])}
    record = replace(record, parameters=record.parameters | named, warnings=warnings)
    return replace(fitted, record=record, geometry=shapes)
