"""Judging the recording itself: the head's position, and what the sensors cover."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from mne.io import BaseRaw
from scipy.spatial import KDTree

from .._utils.channels import find_names, names_where
from .._utils.types import Data, FloatArray
from ..data.recording import open_recording
from ..fit.geometry import Geometry
from ..fit.head_offset import Offset, find_offset, upper_cortex
from ..fit.stored_geometry import geometry_of, stored_anatomy
from ..forward.head import Head, stated_head
from ..forward.poses import recorded_pose, rigid
from ..operator.fitted import FittedFilter

# In metres: the least and the usual distance from the scalp to an OPM, and to a sensor
# in a Dewar. Cortex is covered if a good sensor is within so much more than the usual.
_LEAST_GAP, _USUAL_GAP, _COVERED = (0.003, 0.015), (0.01, 0.03), 0.045
_ABOVE_EARS, _FAR = 0.03, 0.015
_REMEDY = (
    "Source estimates will be off by as much. Check the head coils' fit and the "
    "digitisation with mne.viz.plot_alignment."
)


class Placement(NamedTuple):
    """How the head lies in the helmet.

    Attributes
    ----------
    offset : Offset | None
        None without a digitised head, or without enough ongoing activity.
    centre : array, shape (3,)
        That of the head in the device frame, as the data show it; else NaN.
    coverage : float
        The share of the cortex above the ears that has a good sensor near.
    reasons : list of str
        What shows that the header's head position is grossly wrong.
    """

    offset: Offset | None
    centre: FloatArray
    coverage: float
    reasons: list[str]


def _overlap(geometry: Geometry, head: Head) -> list[str]:
    """Return a reason if sensors lie deeper in the scalp than its error allows."""
    positions, in_dewar = geometry.positions, int(not geometry.sensors.on_scalp)
    gaps, nearest = KDTree(head.scalp).query(positions)
    radii = (
        np.linalg.norm(x - head.centre, axis=1)
        for x in (positions, head.scalp[nearest])
    )
    gaps = gaps * np.sign(np.subtract(*radii))
    if (depth := _LEAST_GAP[in_dewar] - np.quantile(gaps, 0.03)) < head.error + 0.004:
        return []
    what = "the Dewar" if in_dewar else "sensors"
    return [f'info["dev_head_t"] puts {what} {1e3 * depth:.0f} mm inside the scalp.']


def judge_placement(inst: Data, fitted: FittedFilter) -> Placement:
    """Compare the header's head with the digitised scalp, and with the data."""
    pose = rigid(recorded_pose(inst.info))
    if fitted.trajectory is not None:
        pose = fitted.trajectory.mean_pose(0, inst.n_times)
    geometry = geometry_of(fitted, inst.info, pose)
    sensors = geometry.sensors
    good = sensors.good & (
        find_names(sensors.names, names_where(fitted.names, fitted.good)) >= 0
    )
    sensors, offset, reasons = replace(sensors, good=good), None, []
    stated = stated_head(inst.info, stored_anatomy(fitted))
    if stated is not None and isinstance(inst, BaseRaw):
        recording = open_recording(inst, sensors.good_names, fitted.skipped)
        offset = find_offset(recording, sensors, pose, stated)
    head, centre = geometry.head, np.full(3, np.nan)
    shift: FloatArray = np.zeros(3)
    if stated is not None and offset is not None:
        centre = np.linalg.solve(pose, np.r_[stated.centre + offset.shift, 1])[:3]
        reasons = [offset.describe()] * (offset.grossness > 0.5)
    # An empty room may have the identity, and an earlier subject's digitisation.
    if stated is not None and (offset is not None or not np.allclose(pose, np.eye(4))):
        reasons = reasons or _overlap(geometry, stated)
    # The sensors are not to blame for a wrong header.
    if stated is not None and offset is not None and offset.distance > _FAR:
        head, shift = stated, offset.shift
    cortex = upper_cortex(head, _ABOVE_EARS) + shift
    nearest = KDTree(geometry.positions[good[~sensors.is_reference]]).query(cortex)[0]
    reach = _USUAL_GAP[not sensors.on_scalp] + _COVERED
    reasons = [f"{x} {_REMEDY}" for x in reasons]
    return Placement(offset, centre, float(np.mean(nearest < reach)), reasons)
