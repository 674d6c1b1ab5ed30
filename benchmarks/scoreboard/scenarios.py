"""Recordings with a known answer, on real sensor arrays around a real head.

Fields come from MNE-Python's BEM solver and the magnetic dipole formula, so
nothing here shares code, or a head model, with the filters being scored.
"""

import csv
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import mne
import numpy as np
from mne.forward import _prep_meg_channels
from mne.io.constants import FIFF
from mne.transforms import Transform, apply_trans, invert_transform
from real_data import DATA
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

SFREQ = 250.0
ARRAYS = (
    "neuromag",  # 306 SQUIDs
    "cerca_adult_L",  # 64 triaxial OPMs
    "cerca_4yo",  # the same in a child's helmet, head scaled to fit
    "fieldline_beta2",  # 144 radial OPMs, slid down to the scalp
    "fil_dual_axis",  # 34 dual-axis OPMs
)
RECORDED = {
    "vectorview_a": "neuromag/141027_cropped_90Hz_raw.fif",
    "vectorview_b": "neuromag/test_move_anon_erm_raw.fif",
    "cerca": "opm/cerca_empty_room_raw.fif",
}


@dataclass(frozen=True)
class Room:
    """What disturbs a recording."""

    interference: float  # rms of the ambient field, T
    miscalibration: float  # multiplies the array's usual gain and pose errors
    n_noisy: int  # unmarked channels with 10 times the noise
    new_source: float  # rms of a source that the empty room did not see, T
    focus: float = 0.0  # rms of one dominant brain source, A m


ROOMS = {
    "quiet": Room(2e-12, 1.0, 0, 0.0),
    "urban": Room(100e-12, 1.0, 0, 5e-12),
    "faulty": Room(20e-12, 2.0, 4, 0.0),
    "seizure": Room(20e-12, 1.0, 0, 0.0, focus=500e-9),
}


@dataclass
class Scenario:
    """A recording, its empty room, and the truth behind them."""

    raw: mne.io.RawArray
    empty_room: mne.io.RawArray | None
    brain: np.ndarray  # what the sensors saw of the brain alone
    probes: np.ndarray  # (n_channels, n) fields of dipoles that were never active
    oracle: np.ndarray  # the best linear spatial filter, from the true covariances
    weights: np.ndarray  # (n_channels, 1) puts T and T/m on one scale

    def score(self, cleaned: np.ndarray) -> float:
        """Brain signal over error, in dB."""
        error = np.linalg.norm(self.weights * (cleaned - self.brain))
        return float(20 * np.log10(np.linalg.norm(self.weights * self.brain) / error))

    def probe_error(self, cleaned: np.ndarray) -> float:
        """Median relative change that the filter makes to a probe's field."""
        x = self.weights * self.raw.get_data()
        y = self.weights * cleaned
        x, y = x - x.mean(1, keepdims=True), y - y.mean(1, keepdims=True)
        matrix = np.linalg.lstsq(x.T, y.T, rcond=None)[0].T
        probes = self.weights * self.probes
        change = np.linalg.norm(matrix @ probes - probes, axis=0)
        return float(np.median(change / np.linalg.norm(probes, axis=0)))


def make_scenario(
    array: str, room: str | Room, seed: int = 0, duration: float = 60.0
) -> Scenario:
    """Simulate ``duration`` seconds with a subject, and as many without."""
    rng = np.random.default_rng(seed)
    room = ROOMS[room] if isinstance(room, str) else room
    info, head_scale = make_array(array)
    n, n_times = info["nchan"], int(duration * SFREQ)
    is_mag = np.array(info.get_channel_types()) == "mag"
    weights = np.where(is_mag, 1.0, 0.01)[:, None]

    # gain, radians, metres; SQUIDs as without a fine calibration
    errors = (0.003, 0.002, 2e-4) if array == "neuromag" else (0.02, 0.02, 1e-3)
    true_info, gain = _miscalibrate(info, room.miscalibration * np.array(errors), rng)

    fields = gain * _cortical_fields(true_info, head_scale, 700, rng)
    brain_mix = fields[:, :600] * 2e-9 * rng.lognormal(0, 0.7, 600)
    if room.focus:
        strongest = np.linalg.norm(weights * fields[:, :10], axis=0).argmax()
        brain_mix[:, strongest] = room.focus * fields[:, strongest]

    def ambient(distances: np.ndarray, rms: float) -> np.ndarray:
        mix = gain * _far_fields(true_info, distances, rng)
        mix /= np.linalg.norm(mix[is_mag], axis=0)
        mix *= 0.5 ** np.arange(len(distances))
        return mix * rms * np.sqrt(is_mag.sum()) / np.linalg.norm(mix[is_mag])

    known = ambient(np.array([30, 20, 10, 6, 4, 3, 2, 1.5]), room.interference)
    new = ambient(np.array([2.0]), room.new_source)

    density = np.where(is_mag, 3.5e-15, 3.6e-13) if array == "neuromag" else 15e-15
    noise = density * np.sqrt(SFREQ / 2) * rng.lognormal(0, 0.3, n)
    noise[rng.choice(n, room.n_noisy, replace=False)] *= 10

    def record(mix: np.ndarray) -> np.ndarray:
        sensor = noise[:, None] * rng.standard_normal((n, n_times))
        return mix @ _coloured(mix.shape[1], n_times, rng) + sensor

    outside = np.c_[known, new]
    brain = brain_mix @ _coloured(600, n_times, rng)
    signal = weights * brain_mix @ (weights * brain_mix).T
    rest = weights * outside @ (weights * outside).T + np.diag(
        (weights[:, 0] * noise) ** 2
    )
    empty_info = info.copy()
    empty_info["dev_head_t"] = None
    empty_info.set_montage(None)
    return Scenario(
        raw=mne.io.RawArray(brain + record(outside), info.copy(), verbose=False),
        empty_room=mne.io.RawArray(record(known), empty_info, verbose=False),
        brain=brain,
        probes=fields[:, 600:],
        oracle=np.linalg.solve(signal + rest, signal).T * weights.T / weights,
        weights=weights,
    )


def make_recorded(name: str, seed: int = 0) -> Scenario:
    """Add a simulated brain to a real empty-room recording.

    The recordings are short and the oracle is fitted to them, so it flatters.
    """
    rng = np.random.default_rng(seed)
    room = mne.io.read_raw_fif(DATA / RECORDED[name], "yes", verbose=False).pick("meg")
    info = mne.create_info(room.ch_names, room.info["sfreq"], room.get_channel_types())
    for ch, source in zip(info["chs"], room.info["chs"], strict=False):
        ch.update(loc=source["loc"].copy(), coil_type=source["coil_type"])
    if name == "cerca":
        pos = np.array([ch["loc"][:3] for ch in info["chs"]])
        scale, pose = _seat_head(_scalp(), pos, 0.94)
        info["dev_head_t"] = Transform("meg", "head", pose)
    else:
        scale, info["dev_head_t"] = 1.0, make_array("neuromag")[0]["dev_head_t"]
    _digitise(info, scale)
    weights = np.where(np.array(info.get_channel_types()) == "mag", 1.0, 0.01)[:, None]
    noise = room.get_data()
    noise -= noise.mean(1, keepdims=True)
    fields = _cortical_fields(info, scale, 700, rng)
    mix = fields[:, :600] * 4e-9 * rng.lognormal(0, 0.7, 600)
    brain = mix @ _coloured(600, noise.shape[1], rng)
    signal, rest = np.cov(weights * brain), np.cov(weights * noise)
    return Scenario(
        raw=mne.io.RawArray(brain + noise, info, verbose=False),
        empty_room=None,
        brain=brain,
        probes=fields[:, 600:],
        oracle=np.linalg.solve(signal + rest, signal).T * weights.T / weights,
        weights=weights,
    )


@cache
def make_array(name: str) -> tuple[mne.Info, float]:
    """Measurement info with a digitised head in place, and that head's scale."""
    scalp = _scalp()
    scale = 1.0
    if name == "neuromag":
        real = mne.io.read_info(DATA / "neuromag/test-ave.fif.gz", verbose=False)
        real = mne.pick_info(real, mne.pick_types(real, meg=True, exclude=[]))
        info = mne.create_info(real.ch_names, SFREQ, real.get_channel_types())
        for ch, source in zip(info["chs"], real["chs"], strict=False):
            ch.update(loc=source["loc"].copy(), coil_type=source["coil_type"])
        info["dev_head_t"] = real["dev_head_t"]
    else:
        names, pos, ori = _read_helmet(DATA / "helmets" / f"{name}.tsv")
        scale, pose = _seat_head(scalp, pos, 0.88 if "4yo" in name else 1.0)
        if name.startswith("fieldline"):
            tree = KDTree(scale * scalp)
            inward = -ori * np.sign(np.sum(ori * (pos - pos.mean(0)), 1))[:, None]
            for _ in range(25):
                pos += (
                    1e-3
                    * inward
                    * (tree.query(apply_trans(pose, pos))[0] > 8e-3)[:, None]
                )
        info = mne.create_info(names, SFREQ, "mag")
        for ch, p, ez in zip(info["chs"], pos, ori, strict=False):
            ex = np.cross(ez, np.eye(3)[np.argmin(abs(ez))])
            ex /= np.linalg.norm(ex)
            ch["loc"] = np.r_[p, ex, np.cross(ez, ex), ez]
            ch["coil_type"] = FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2
        info["dev_head_t"] = Transform("meg", "head", pose)
    _digitise(info, scale)
    return info, scale


def _digitise(info: mne.Info, scale: float) -> None:
    scalp = _scalp()
    dig = mne.io.read_info(DATA / "neuromag/test-ave.fif.gz", verbose=False)["dig"]
    lpa, nasion, rpa = (scale * point["r"] for point in dig[:3])
    shape = scale * scalp[scalp[:, 2] > 0][::8]
    info.set_montage(
        mne.channels.make_dig_montage(
            nasion=nasion, lpa=lpa, rpa=rpa, hsp=shape, coord_frame="head"
        )
    )


def _read_helmet(path: Path) -> tuple[list[str], np.ndarray, np.ndarray]:
    with path.open() as file:
        rows = list(csv.reader(file, delimiter="\t"))[1:]
    values = np.array([row[1:7] for row in rows], float)
    pos, ori = values[:, :3], values[:, 3:]
    pos = pos / 1e3 if abs(pos).max() > 1 else pos
    return [row[0] for row in rows], pos, ori / np.linalg.norm(ori, axis=1)[:, None]


def _to_head(surface: dict) -> np.ndarray:
    trans = mne.read_trans(DATA / "anatomy/sample_audvis_trunc-trans.fif")
    return apply_trans(invert_transform(trans), surface["rr"])


def _scalp() -> np.ndarray:
    return _to_head(
        mne.read_bem_surfaces(DATA / "anatomy/sample-head.fif", verbose=False)[0]
    )


def _seat_head(
    scalp: np.ndarray, pos: np.ndarray, largest: float
) -> tuple[float, np.ndarray]:
    """Scale and pose of the largest head that leaves every sensor 6 mm of room."""
    centre = np.array([0.0, 0.01, 0.04])
    tree = KDTree(scalp)

    def pose(x: np.ndarray) -> np.ndarray:
        matrix = np.eye(4)
        matrix[:3, :3] = Rotation.from_rotvec([x[3], 0, 0]).as_matrix()
        matrix[:3, 3] = x[:3]
        return matrix

    def gaps(x: np.ndarray, scale: float) -> np.ndarray:
        points = apply_trans(pose(x), pos) / scale
        distance, nearest = tree.query(points)
        radius = np.linalg.norm(scalp[nearest] - centre, axis=1)
        return (
            scale * distance * np.sign(np.linalg.norm(points - centre, axis=1) - radius)
        )

    def cost(x: np.ndarray, scale: float) -> float:
        gap = gaps(x, scale)
        return float(gap.mean() + 50 * np.clip(7e-3 - gap, 0, None).mean())

    x = np.r_[np.array([0, 0.01, 0.08]) - pos.mean(0), 0.0]
    for scale in np.arange(largest, 0.6, -0.02):
        x = minimize(cost, x, (scale,), "Powell", options={"direc": 0.01 * np.eye(4)}).x
        if gaps(x, scale).min() > 6e-3:
            return float(scale), pose(x)
    raise ValueError("no head fits this helmet")


def _miscalibrate(
    info: mne.Info, errors: np.ndarray, rng: np.random.Generator
) -> tuple[mne.Info, np.ndarray]:
    info = info.copy()
    for ch in info["chs"]:
        turn = Rotation.from_rotvec(rng.normal(0, errors[1] / np.sqrt(2), 3))
        position = ch["loc"][:3] + rng.normal(0, errors[2] / np.sqrt(3), 3)
        ch["loc"] = np.r_[position, turn.apply(ch["loc"][3:].reshape(3, 3)).ravel()]
    return info, 1 + rng.normal(0, errors[0], (info["nchan"], 1))


@cache
def _conductor(scale: float) -> tuple[mne.bem.ConductorModel, np.ndarray]:
    surfaces = mne.read_bem_surfaces(
        DATA / "anatomy/sample-1280-bem.fif", verbose=False
    )
    surfaces[0]["rr"] *= scale
    return mne.make_bem_solution(surfaces, verbose=False), surfaces[0]["rr"] / scale


def _cortical_fields(
    info: mne.Info, scale: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Fields of unit dipoles 8 to 35 mm under the inner skull."""
    bem, skull = _conductor(scale)
    skull = _to_head({"rr": skull})
    centre, top = skull.mean(0), skull[skull[:, 2] > 0.02]
    start = top[rng.integers(len(top), size=count)]
    inward = (centre - start) / np.linalg.norm(centre - start, axis=1)[:, None]
    points = scale * (start + inward * rng.uniform(0.008, 0.035, (count, 1)))
    trans = mne.read_trans(DATA / "anatomy/sample_audvis_trunc-trans.fif")
    trans["trans"][:3, 3] *= scale
    source = {"rr": apply_trans(trans, points), "nn": inward}
    src = mne.setup_volume_source_space(pos=source, verbose=False)
    forward = mne.make_forward_solution(info, trans, src, bem, verbose=False)
    moments = Rotation.random(count, rng).apply([0, 0, 1.0])
    return np.einsum(
        "csk,sk->cs", forward["sol"]["data"].reshape(-1, count, 3), moments
    )


def _far_fields(
    info: mne.Info, distances: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Fields of magnetic dipoles at the given distances, in arbitrary units."""
    coils = _prep_meg_channels(info, head_frame=False, verbose=False)["defs"]
    places = (
        Rotation.random(len(distances), rng).apply([0, 0, 1.0]) * distances[:, None]
    )
    moments = rng.standard_normal((len(distances), 3))
    rows = []
    for coil in coils:
        r = coil["rmag"][:, None] - places
        d = np.linalg.norm(r, axis=-1, keepdims=True)
        field = (3 * r * np.sum(r * moments, -1, keepdims=True) / d**2 - moments) / d**3
        rows.append(np.einsum("p,psk,pk->s", coil["w"], field, coil["cosmag"]))
    return np.array(rows)


def _coloured(count: int, n_times: int, rng: np.random.Generator) -> np.ndarray:
    """Independent unit-variance time courses whose power falls as 1/f above 2 Hz."""
    freqs = np.fft.rfftfreq(n_times, 1 / SFREQ)
    spectrum = np.fft.rfft(rng.standard_normal((count, n_times))) / np.sqrt(
        freqs.clip(2)
    )
    spectrum[:, 0] = 0
    courses = np.fft.irfft(spectrum, n_times)
    return courses / courses.std(1, keepdims=True)
