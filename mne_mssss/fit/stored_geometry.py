"""The head and the sensors of a filter that is fitted already."""

from dataclasses import replace

import mne
import numpy as np
from mne.io.constants import FIFF

from .._utils.channels import find_names
from .._utils.threads import call_context
from .._utils.types import FloatArray
from ..forward.head import Anatomy, find_head
from ..forward.poses import recorded_pose
from ..forward.sensors import IDEAL, read_sensors
from ..operator.fitted import FittedFilter
from ..operator.matching import with_fitted_sensors
from ..operator.maxwell_operator import MaxwellOperator, fitted_of
from .geometry import Geometry, Origins


def stored_anatomy(fitted: FittedFilter) -> Anatomy:
    """Return the subject's anatomy, if a filter was fitted with one."""
    if "triangles" not in (shapes := fitted.geometry):
        return Anatomy()
    skull = {"rr": shapes["vertices"], "tris": shapes["triangles"]}
    skull["id"] = FIFF.FIFFV_BEM_SURF_ID_BRAIN
    scalp = {"id": FIFF.FIFFV_BEM_SURF_ID_HEAD, "rr": shapes["scalp"]}
    return Anatomy([skull, scalp], mne.Transform("head", "mri"))


def geometry_of(fitted: FittedFilter, info: mne.Info, pose: FloatArray) -> Geometry:
    """Return ideal sensors around the head that a filter had, for a head at a pose."""
    info = info.copy()
    for row in find_names(fitted.header.unusable, info["ch_names"]):
        if row >= 0:  # an operator of an earlier release has left reference OPMs out
            info["chs"][row]["loc"][:] = np.nan
    info = with_fitted_sensors(fitted, info)
    sensors = read_sensors(info, replace(IDEAL, ignore_ref=fitted.ignore_ref))
    if (gains := fitted.header.gains) is not None:
        own = np.r_[gains, 1.0][find_names(sensors.names, fitted.names)]
        sensors = replace(sensors, actual=sensors.nominal.mixed(np.diag(1 / own)))
    head = find_head(info, sensors, stored_anatomy(fitted), pose)
    moved = fitted.header.destination
    destination = recorded_pose(info) if moved is None else moved
    return Geometry(info, sensors, Origins(None, None, head), pose, destination)


def filtered_dipoles(
    op: MaxwellOperator, info: mne.Info
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the ideal and the filtered fields of test dipoles, and their depths.

    The fields are scaled, with three columns for each dipole.
    """
    with call_context():
        geometry = geometry_of(fitted := fitted_of(op), info, recorded_pose(info))
    if np.any((rows := find_names(op.ch_names, geometry.sensors.names)) < 0):
        raise ValueError(
            "The info lacks channels of the operator. Pass the data's own."
        )
    *fields, places = geometry.test_dipoles()
    ours, theirs = fitted.scale[:, np.newaxis], geometry.sensors.scale[:, np.newaxis]
    recorded, ideal = ((x / theirs)[rows] for x in fields)
    return ours * ideal, ours * (op.matrix @ recorded), geometry.head.depth(places)
