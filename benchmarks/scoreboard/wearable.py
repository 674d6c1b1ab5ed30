"""A wearable session with a known answer: calibration, head coils, motion capture."""

import csv
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from mne.transforms import apply_trans
from scipy.signal import butter, sosfiltfilt
from scipy.spatial.transform import Rotation, Slerp

from . import hazards as hz
from . import scenarios as sc

SFREQ = sc.SFREQ
BANDS = (
    (0.3, 2.0),
    (2.0, 6.0),
    (6.0, 40.0),
)  # Hz; movement lies mostly in the first two
BRAIN = np.array([[0.06, 0, 0.05], [-0.06, 0, 0.05], [0, 0.07, 0.06], [0, -0.06, 0.07]])


class SensorErrors(NamedTuple):
    """Root mean squares over channels, after the best rigid alignment."""

    millimetres: float
    degrees: float
    percent: float


@dataclass
class CalibrationRun:
    """An empty helmet under a board of coils, whose pose is not given."""

    raw: mne.io.RawArray
    coils: np.ndarray  # (16, 6): place in m and moment in A m² per volt, on the board
    true_info: mne.Info
    true_gain: np.ndarray

    def errors(self, calibrated: mne.io.BaseRaw) -> SensorErrors:
        """Judge ``raw`` with a calibration applied to its header and its data."""
        n = self.true_info["nchan"]
        got, want = (
            np.array([ch["loc"] for ch in info["chs"][:n]])
            for info in (calibrated.info, self.true_info)
        )
        places, true_places = (x[:, :3] - x[:, :3].mean(0) for x in (got, want))
        turn = Rotation.align_vectors(true_places, places)[0]
        cosines = np.sum(turn.apply(got[:, 9:]) * want[:, 9:], axis=1).clip(-1, 1)
        scale = calibrated.get_data(range(n)).std(1) / self.raw.get_data(range(n)).std(
            1
        )
        return SensorErrors(
            1e3 * _rms(np.linalg.norm(turn.apply(places) - true_places, axis=1)),
            _rms(np.degrees(np.arccos(cosines))),
            100 * _rms(scale * self.true_gain - 1),
        )


@dataclass
class HeadCoilRun:
    """Four coils on a subject. The header has no pose, and lists them in any order."""

    raw: mne.io.RawArray
    true_pose: np.ndarray  # device to head

    def error(self, dev_head_t: mne.Transform) -> float:
        """How far a pose puts the brain from where it is, in mm."""
        got, want = (
            apply_trans(np.linalg.inv(x), BRAIN)
            for x in (dev_head_t["trans"], self.true_pose)
        )
        return 1e3 * _rms(np.linalg.norm(got - want, axis=1))


def make_calibration(
    array: str, seed: int = 0, one_drive: bool = False, as_halo: bool = False
) -> CalibrationRun:
    """Drive 16 coils in turn at 10 Hz, four times, each time more strongly.

    Each coil's voltage is in a channel "coil01" and so on. With ``one_drive`` all are
    in "drive", and "trigger" is high while a coil is on. Sensors lag by about 3 ms, and
    are not linear above a nanotesla. The header is off by 3 mm, 4 degrees and 5 %.
    With ``as_halo`` the coils are numbered as on QuSpin's board.
    """
    rng = np.random.default_rng(seed)
    info, scale = sc.make_array(array)
    true_info, gain = _misplace_sensors(info, rng)
    slot, n = int(1.2 * SFREQ), info["nchan"]
    w = hz.World(true_info, gain[:, None], scale, 65 * slot, np.zeros(0, int), rng)

    angles = np.radians(np.r_[np.arange(12) * 30, 90, 210, 330, 0])
    radii = np.r_[[0.12] * 12, [0.0635] * 3, 0]
    places = np.c_[radii * np.cos(angles), radii * np.sin(angles), np.zeros(16)]
    if as_halo:
        places = places[[*((2 - np.arange(12)) % 12), 12, 15, 13, 14]]
    moments = np.tile([0, 0, 2.3e-5], (16, 1))
    centres = np.array([ch["loc"][:3] for ch in info["chs"]])
    tilt = Rotation.from_rotvec(rng.normal(0, [0.08, 0.08, 1.0]))
    above = np.r_[centres[:, :2].mean(0), centres[:, 2].max() + 0.06]
    built = places + rng.normal(0, 1e-4, (16, 3))  # no board is exactly as drawn
    wound = moments * rng.normal(1, 0.002, (16, 1))
    fields = 1e-7 * w.dipoles(tilt.apply(built) + above, tilt.apply(wound))

    drives, is_on = np.zeros((16, w.n_times)), np.zeros(w.n_times)
    burst = np.sin(2 * np.pi * 10 * w.times[: int(SFREQ)])
    for k, volts in enumerate(np.repeat([0.02, 0.08, 0.3, 1.0], 16)):
        at = slice((k + 1) * slot, (k + 1) * slot + len(burst))
        drives[k % 16, at], is_on[at] = volts * burst, 1
    lags = rng.normal(3e-3, 5e-4, (n, 1)) * np.fft.rfftfreq(w.n_times, 1 / SFREQ)
    data = np.fft.irfft(
        np.fft.rfft(fields @ drives) * np.exp(-2j * np.pi * lags), w.n_times
    )
    room = gain[:, None] * sc._far_fields(true_info, np.array([20, 6, 3.0]), rng)
    data += 10e-12 * room / room.std(0) @ sc._coloured(3, w.n_times, rng)
    data = np.clip(data / (1 + (data / 15e-9) ** 2), -4e-9, 4e-9)
    data += 15e-15 * np.sqrt(SFREQ / 2) * rng.standard_normal(data.shape)

    raw = mne.io.RawArray(data, info.copy(), verbose=False)
    if one_drive:
        _add(raw, {"drive": drives.sum(0)}, "misc")
        _add(raw, {"trigger": is_on}, "stim")
    else:
        _add(raw, {f"coil{k + 1:02}": x for k, x in enumerate(drives)}, "misc")
    return CalibrationRun(raw, np.c_[places, moments], true_info, gain)


def make_head_coils(array: str, seed: int = 0, in_turn: bool = False) -> HeadCoilRun:
    """Drive four coils together, at 8, 11, 14 and 17 Hz, for 20 s.

    With ``in_turn`` each runs alone at 33 Hz, and its voltage is in "hpi1" and so on.
    Digitised points are 1 mm off, and the sensors are not calibrated.
    """
    truth = {}

    def sound(w: hz.World, data: np.ndarray) -> np.ndarray:
        sites = [
            (-0.045, 0.1, 0.05),
            (0.03, 0.105, 0.07),
            (-0.076, -0.02, 0),
            (0.07, -0.04, 0.04),
        ]
        places = np.array([w.on_scalp(*site) for site in sites])
        patterns = w.dipoles(places, places - w.at_head(0, 0.01, 0.04))
        patterns *= 300e-12 / np.abs(patterns).max(axis=0)
        drives = np.sin(2 * np.pi * np.c_[[8, 11, 14, 17]] * w.times)
        if in_turn:
            is_on = np.abs(w.times - np.c_[[3, 7.5, 12, 16.5]]) < 2
            drives = is_on * np.sin(2 * np.pi * 33 * w.times)
        points = apply_trans(w.info["dev_head_t"], places) + w.rng.normal(
            0, 6e-4, (4, 3)
        )
        truth.update(drives=drives, points=w.rng.permutation(points))
        return data + patterns @ np.roll(drives, 1, axis=1)  # the sensors lag

    raw = hz.make_visit(array, sound, "body", seed=seed, duration=20).raw
    pose, dig = raw.info["dev_head_t"]["trans"].copy(), raw.info["dig"]
    lpa, nasion, rpa, *shape = (point["r"] for point in dig)
    points = dict(
        lpa=lpa, nasion=nasion, rpa=rpa, hsp=np.array(shape), hpi=truth["points"]
    )
    raw.set_montage(mne.channels.make_dig_montage(**points, coord_frame="head"))
    raw.info["dev_head_t"] = None
    if in_turn:
        _add(raw, {f"hpi{k + 1}": x for k, x in enumerate(truth["drives"])}, "misc")
    return HeadCoilRun(raw, pose)


def make_walk(
    array: str, file: Path, *hazards: str | hz.Hazard, size: float = 4.0, seed: int = 0
) -> hz.Visit:
    """Simulate a minute of movement, and write its motion capture as OptiTrack does.

    ``size`` 4 is the hazard "walking", and 1 is "seated". The channel "sync" is high
    during the capture. Its clock runs fast, it loses frames, and the markers sit on the
    helmet at a pose that is not given.
    """
    courses = []

    def move(w: hz.World, data: np.ndarray) -> np.ndarray:
        wander = w.wander
        w.wander = lambda *args: courses.append(wander(*args)) or courses[-1]
        return hz._worn(w, data, 1e-9 if size <= 1 else 3e-9, size)

    visit = hz.make_visit(array, *hazards, move, seed=seed)
    rng, times = np.random.default_rng(seed), visit.raw.times
    turns = Rotation.from_rotvec(np.radians(3 * size) * courses[0].T)
    stamps = np.arange(0, times[-1] - 1.5, 1 / 120)
    at = 0.8 + stamps * (1 - 1e-4)
    helmet = Slerp(times, turns)(at)
    shifts = np.array([np.interp(at, times, 0.01 * size * x) for x in courses[1]]).T
    room, mount = Rotation.random(2, rng)
    jitter = Rotation.from_rotvec(rng.normal(0, np.radians(0.02), (len(at), 3)))
    places = room.apply(shifts + helmet.apply([0.02, -0.03, 0.24]))
    places += [0.3, 1.4, -0.2]
    places += rng.normal(0, 1e-4, places.shape)
    rows = (
        np.c_[(jitter * room * helmet * mount).as_quat(), 1e3 * places]
        .round(6)
        .tolist()
    )
    for first in rng.integers(len(rows) - 12, size=6):
        rows[first : first + 12] = [[""] * 7] * 12

    with file.open("w", newline="") as out:
        write = csv.writer(out).writerow
        write(
            [
                "Format Version",
                "1.23",
                "Capture Frame Rate",
                120,
                "Export Frame Rate",
                120,
                "Total Exported Frames",
                len(rows),
                "Rotation Type",
                "Quaternion",
                "Length Units",
                "Millimeters",
                "Coordinate Space",
                "Global",
            ]
        )
        write([])
        for label, value in (("Type", "Rigid Body"), ("Name", "helmet"), ("ID", "1")):
            write(["", label] + [value] * 7)
        write(["", ""] + ["Rotation"] * 4 + ["Position"] * 3)
        write(["Frame", "Time (Seconds)", *"XYZWXYZ"])
        for frame, (stamp, row) in enumerate(zip(stamps, rows, strict=False)):
            write([frame, f"{stamp:.6f}", *row])
    _add(visit.raw, {"sync": (times >= at[0]) & (times <= at[-1])}, "stim")
    return visit


def score_bands(visit: hz.Visit, cleaned: np.ndarray) -> list[float]:
    """Brain signal over error in each of the BANDS, in dB."""

    def size(data: np.ndarray, band: tuple[float, float]) -> float:
        data = sosfiltfilt(
            butter(4, band, "band", fs=SFREQ, output="sos"), data[:, hz.INNER]
        )
        return np.linalg.norm(data[:, hz.INNER])

    error = cleaned - visit.brain
    return [float(20 * np.log10(size(visit.brain, x) / size(error, x))) for x in BANDS]


def _misplace_sensors(
    info: mne.Info, rng: np.random.Generator
) -> tuple[mne.Info, np.ndarray]:
    """The axes of one sensor move together, and each turns by itself."""
    info = info.copy()
    centres = np.array([ch["loc"][:3] for ch in info["chs"]])
    first = (np.linalg.norm(centres[:, None] - centres, axis=-1) < 0.004).argmax(1)
    places = (centres + rng.normal(0, 0.003 / np.sqrt(3), centres.shape))[first]
    for ch, place in zip(info["chs"], places, strict=False):
        turn = Rotation.from_rotvec(rng.normal(0, np.radians(4) / np.sqrt(2), 3))
        ch["loc"] = np.r_[place, turn.apply(ch["loc"][3:].reshape(3, 3)).ravel()]
    return info, rng.normal(1, 0.05, len(centres))


def _add(raw: mne.io.RawArray, channels: dict[str, np.ndarray], kind: str) -> None:
    info = mne.create_info(list(channels), SFREQ, kind)
    extra = mne.io.RawArray(
        np.array(list(channels.values()), float), info, verbose=False
    )
    raw.add_channels([extra], force_update_info=True)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
