"""Sensor arrays around a template head."""

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial.transform import Rotation

from .._utils.arguments import check_choice, check_count, check_number
from .._utils.log import capture_mne_warnings
from .._utils.types import FloatArray
from ..forward.head import read_template

# Which of a sensor's axes are read: two tangential, then the radial.
_AXES = {"radial": "Z", "dual": "YZ", "triaxial": "XYZ"}


def _make_info(
    names: list[str], locs: FloatArray, coils: list[int], types: list[str], sfreq: float
) -> mne.Info:
    info = mne.create_info(names, sfreq, types)
    for ch, loc, coil in zip(info["chs"], locs, coils, strict=True):
        ch.update(loc=np.array(loc, float), coil_type=coil)
    info["dev_head_t"] = mne.Transform("meg", "head")
    return info


def _digitise(info: mne.Info, scale: float = 1.0) -> mne.Info:
    template = read_template()
    lpa, nasion, rpa = scale * (template.fiducials + template.head.centre)
    scalp = scale * template.head.scalp
    shape = scalp[scalp[:, 2] > 0.02][::8]
    montage = mne.channels.make_dig_montage(
        nasion=nasion, lpa=lpa, rpa=rpa, hsp=shape, coord_frame="head"
    )
    with capture_mne_warnings():
        return info.set_montage(montage)


def _axis_channels(
    positions: FloatArray, normals: FloatArray, letters: str, coil: int, sfreq: float
) -> mne.Info:
    """Return magnetometers along some of the three axes at each position."""
    names, locs = [], []
    for number, (position, ez) in enumerate(zip(positions, normals, strict=True), 1):
        ex = np.cross(np.eye(3)[2] if abs(ez[2]) < 0.99 else np.eye(3)[1], ez)
        ex /= np.linalg.norm(ex)
        axes = np.array([ex, np.cross(ez, ex), ez])
        for letter in letters:
            names.append(f"OPM{number:03d} {letter}")
            locs.append(
                np.r_[position, np.roll(axes, "ZYX".index(letter), axis=0).ravel()]
            )
    return _make_info(
        names, np.array(locs), [coil] * len(names), ["mag"] * len(names), sfreq
    )


def make_opm_array(
    axes: str = "triaxial",
    n_sensors: int = 64,
    *,
    gap: float = 0.007,
    sfreq: float = 250.0,
) -> mne.Info:
    """Spread OPMs evenly over a template scalp.

    Parameters
    ----------
    axes : ``"radial"`` | ``"dual"`` | ``"triaxial"``
        How many field components each sensor reads.
    n_sensors : int
        The number of sensors.
    gap : float
        Their distance from the scalp, in metres.
    sfreq : float
        The sampling rate in Hz.

    Returns
    -------
    info : Info
        With a digitised head. The device frame is the head frame.

    Examples
    --------
    >>> import mne_mssss as ms
    >>> ms.simulation.make_opm_array("dual", 2).ch_names
    ['OPM001 Y', 'OPM001 Z', 'OPM002 Y', 'OPM002 Z']
    """
    check_choice("axes", axes, _AXES)
    check_count("n_sensors", n_sensors, 1, 5000)
    check_number("gap", gap, 0, 0.1)
    # A golden-angle spiral over a cap, tilted back to leave the face free.
    steps = np.arange(n_sensors) + 0.5
    z, angle = 1 - 1.2 * steps / n_sensors, np.pi * (3 - np.sqrt(5)) * steps
    cap = np.c_[np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    normals = Rotation.from_euler("x", 20, degrees=True).apply(cap)
    positions = read_template().scalp_along(normals) + gap * normals
    coil = FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2
    return _digitise(_axis_channels(positions, normals, _AXES[axes], coil, sfreq))


def make_squid_array(*, sfreq: float = 250.0) -> mne.Info:
    """Return the 306-channel Neuromag array with a template head in it.

    Parameters
    ----------
    sfreq : float
        The sampling rate in Hz.

    Returns
    -------
    info : Info
        With a digitised head.
    """
    with capture_mne_warnings():
        source = mne.channels.read_meg_canonical_info("neuromag")
    locs = np.array([ch["loc"] for ch in source["chs"]])
    coils = [ch["coil_type"] for ch in source["chs"]]
    info = _make_info(source.ch_names, locs, coils, source.get_channel_types(), sfreq)
    scale = 0.92  # the template is larger than most heads
    shift = scale * read_template().head.centre - [0, 0.012, 0]
    info["dev_head_t"]["trans"][:3, 3] = shift
    return _digitise(info, scale)


def make_deviated_helmet(*, sfreq: float = 250.0) -> mne.Info:
    """Return the helmet of McPherson (2025), §3.2.4.

    It has triaxial point magnetometers at the 102 Neuromag sites, of which the top
    eight are moved 3 cm towards the origin.

    Parameters
    ----------
    sfreq : float
        The sampling rate in Hz.

    Returns
    -------
    info : Info
        Without digitisation. The device frame is the head frame.
    """
    source = make_squid_array()
    picks = mne.pick_types(source, "mag")
    locs = np.array([source["chs"][pick]["loc"] for pick in picks])
    positions = locs[:, :3]
    top = np.argsort(positions[:, 2])[-8:]
    positions[top] *= 1 - 0.03 / np.linalg.norm(positions[top], axis=1, keepdims=True)
    normals = locs[:, 9:] / np.linalg.norm(locs[:, 9:], axis=1, keepdims=True)
    return _axis_channels(
        positions, normals, "XYZ", FIFF.FIFFV_COIL_POINT_MAGNETOMETER, sfreq
    )


def miscalibrate(
    info: mne.Info,
    *,
    gain: float = 0.02,
    angle: float = 0.02,
    shift: float = 0.001,
    seed: int | np.random.Generator = 0,
) -> tuple[mne.Info, FloatArray]:
    """Return sensors that differ at random from their description.

    Parameters
    ----------
    info : Info
        The description. It is not modified.
    gain : float
        The rms relative error of the gains.
    angle : float
        The rms error of the sensing directions, in radians.
    shift : float
        The rms error of the positions, in metres.
    seed : int | numpy.random.Generator
        The source of the errors.

    Returns
    -------
    true_info : Info
        Compute fields with this, and filter with ``info``.
    gains : array, shape (n_meg_channels, 1)
        Multiply the fields by these.
    """
    for name, value in (("gain", gain), ("angle", angle), ("shift", shift)):
        check_number(name, value, 0)
    rng, true_info = np.random.default_rng(seed), info.copy()
    picks = mne.pick_types(info, meg=True, ref_meg=True, exclude=[])
    turns = Rotation.from_rotvec(rng.normal(0, angle / np.sqrt(2), (len(picks), 3)))
    for pick, turn in zip(picks, turns.as_matrix(), strict=True):
        loc = true_info["chs"][pick]["loc"]
        loc[:3] += rng.normal(0, shift / np.sqrt(3), 3)
        loc[3:] = (loc[3:].reshape(3, 3) @ turn.T).ravel()
    return true_info, 1 + rng.normal(0, gain, (len(picks), 1))
