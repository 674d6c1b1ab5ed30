"""Where the head is, relative to the sensors."""

import os

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import Transform, invert_transform, quat_to_rot, rot_to_quat

from .._utils.arguments import arg, is_keyword
from .._utils.types import Destination, FloatArray, PathLike
from ..io.reading import (
    add_filename_to_error,
    existing_file,
    is_fif,
    read_fif_header,
    read_file,
    read_recording,
)
from .coils import move

MEAN, DEFAULT = "mean", "default"  # as destinations
_DEFAULT_POSITION = (0.0, 0.0, 0.04)  # MaxFilter's
BRAIN_POINTS = _DEFAULT_POSITION + 0.06 * np.vstack([np.eye(3), -np.eye(3)[:2]])


def pose_matrix(row: FloatArray) -> FloatArray:
    """Return the device-to-head matrix of a quaternion and a translation."""
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = quat_to_rot(row[:3]), row[3:6]
    return pose


def pose_row(pose: FloatArray) -> FloatArray:
    """Return the quaternion and translation of a device-to-head matrix."""
    return np.r_[rot_to_quat(pose[:3, :3]), pose[:3, 3]]


def rigid(pose: FloatArray) -> FloatArray:
    """Return an exact rotation in place of one stored in single precision."""
    return pose_matrix(pose_row(pose))


def rigid_fit(moving: FloatArray, fixed: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the transforms that best bring points onto others, and each one's misfit.

    This is Kabsch's method, for arrays of shape (..., n_points, 3).
    """
    start, end = (x.mean(axis=-2, keepdims=True) for x in (moving, fixed))
    u, _, vt = np.linalg.svd((fixed - end).swapaxes(-1, -2) @ (moving - start))
    u[..., 2] *= np.linalg.det(u @ vt)[..., np.newaxis]  # no mirror image
    matrices = np.tile(np.eye(4), (*u.shape[:-2], 1, 1))
    matrices[..., :3, :3] = turns = u @ vt
    matrices[..., :3, 3] = (end - start @ turns.swapaxes(-1, -2))[..., 0, :]
    return matrices, np.linalg.norm(move(matrices, moving) - fixed, axis=-1)


def brain_distance(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return how far apart two poses, or stacks of them, put the brain: rms, in m."""
    a, b = (move(np.linalg.inv(x), BRAIN_POINTS) for x in (first, second))
    return np.sqrt(np.mean(np.sum((a - b) ** 2, axis=-1), axis=-1))


def recorded_pose(info: mne.Info) -> FloatArray:
    """Return the recording's device-to-head matrix, or the identity."""
    if info["dev_head_t"] is None:
        return np.eye(4)
    return _checked(info["dev_head_t"]["trans"], 'info["dev_head_t"]')


def reframed(info: mne.Info, frame: FloatArray) -> mne.Info:
    """Return the info with its head position for another device frame."""
    if info["dev_head_t"] is None or np.array_equal(frame, np.eye(4)):
        return info
    pose, info = recorded_pose(info) @ np.linalg.inv(frame), info.copy()
    info["dev_head_t"] = Transform("meg", "head", pose)
    return info


def _checked(pose: FloatArray, name: str) -> FloatArray:
    rotation = pose[:3, :3]
    if not (
        np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-2)
        and np.linalg.det(rotation) > 0
        and np.linalg.norm(pose[:3, 3]) < 5
    ):
        raise ValueError(
            f"{name} is not a rotation with a translation in metres. Divide a "
            "translation in millimetres by 1000, and remove any scaling or mirroring."
        )
    return np.array(pose, float)


def _read_destination_file(path: PathLike) -> mne.Info | Transform:
    what = "destination file"
    file = existing_file(path, what)
    if not is_fif(file):
        return read_recording(file, what).info
    # A recording's first transform need not be the head's position: CTF's is not.
    if (info := read_fif_header(file)) is not None:
        return info
    transform = read_file(file, "transform", what)
    is_reversed = transform["to"] == FIFF.FIFFV_COORD_DEVICE
    return invert_transform(transform) if is_reversed else transform


def read_destination(destination: Destination, name: str = "destination") -> FloatArray:
    """Return the device-to-head matrix that the argument ``name`` stands for."""
    if is_keyword(destination, DEFAULT):
        destination = _DEFAULT_POSITION
    if isinstance(destination, str | os.PathLike):
        with add_filename_to_error(destination):
            return read_destination(_read_destination_file(destination), name)
    destination = getattr(destination, "info", destination)
    if isinstance(destination, mne.Info):
        if destination["dev_head_t"] is None:
            raise ValueError(
                "The destination holds no head position. Name a subject's run."
            )
        destination = destination["dev_head_t"]
    if isinstance(destination, Transform):
        frames = (destination["from"], destination["to"])
        if frames != (FIFF.FIFFV_COORD_DEVICE, FIFF.FIFFV_COORD_HEAD):
            raise ValueError(
                f"{arg(name)} goes from {destination.from_str} to "
                f"{destination.to_str}. Pass a device-to-head transform, such as "
                'another run\'s info["dev_head_t"].'
            )
        return _checked(destination["trans"], "destination")
    if np.shape(destination) != (3,):
        raise ValueError(
            f"{arg(name)} must be three coordinates in metres, a Transform, "
            "or a recording: its path, its Raw or its Info."
        )
    pose = np.eye(4)
    pose[:3, 3] = destination
    if not np.linalg.norm(pose[:3, 3]) < 1:
        raise ValueError(
            f"destination {destination} is not in metres. Divide millimetres by 1000."
        )
    return pose
