"""Keeping the head's position true when a calibration has a frame of its own."""

import mne
import numpy as np

from .._utils.arguments import arg
from .._utils.channels import meg_channels
from .._utils.log import warn
from .._utils.types import FloatArray
from .coils import move
from .poses import recorded_pose, rigid_fit

# In metres: the shift that makes another frame, and the lead of the likelier reading.
_OTHER_FRAME, _CLEAR = 0.01, 0.005
_USUAL_CENTRE, _USUAL_RADII, _LOWEST = np.array([0, 0.01, 0.045]), (0.07, 0.13), -0.03


def _oddness(positions: FloatArray) -> float:
    """Return how far sensors in the head frame are from lying on a head, in metres."""
    radii = np.linalg.norm(positions - _USUAL_CENTRE, axis=1)
    usual = np.clip(np.median(radii), *_USUAL_RADII)
    beneath = np.maximum(_LOWEST - positions[:, 2], 0)
    return float(np.sqrt(np.mean((radii - usual) ** 2 + beneath**2)))


def pose_for_calibrated(header: mne.Info, placed: mne.Info) -> mne.Transform | None:
    """Return the ``dev_head_t`` for the sensors of ``placed``, which a calibration set.

    The header's is for its own sensors, unless the user has found it with these.
    """
    pose, given = recorded_pose(header), placed["dev_head_t"]
    pairs = [
        (a["loc"][:3], b["loc"][:3])
        for a, b in zip(meg_channels(header), meg_channels(placed), strict=True)
        if np.linalg.norm(a["loc"][:3]) > 0 and not np.array_equal(a["loc"], b["loc"])
    ]
    has_head = header["dig"] or not np.array_equal(pose, np.eye(4))
    if given is None or not has_head or len(pairs) < 6:
        return given
    stated, found = np.swapaxes(pairs, 0, 1)
    back = rigid_fit(found, stated)[0]
    shift, misfit = (
        np.median(np.linalg.norm(stated - x, axis=1))
        for x in (found, move(back, found))
    )
    if shift < max(_OTHER_FRAME, 2 * misfit):
        return given
    lead = _oddness(move(pose, found)) - _oddness(move(pose @ back, found))
    start = (
        f"The calibration is in another frame than the header, {1e3 * shift:.0f} mm "
        "away"
    )
    if abs(lead) < _CLEAR:
        raise ValueError(
            f'{start}, and info["dev_head_t"] may belong to either. Locate the head '
            f"with this calibration, and pass the result as {arg('dev_head_t', ...)}."
        )
    if lead < 0:
        return given
    warn(f'{start}. info["dev_head_t"] is carried over to it, by the sensors\' places.')
    return mne.Transform("meg", "head", pose @ back)
