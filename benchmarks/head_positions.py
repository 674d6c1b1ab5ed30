"""Head positions and the coils' tones, beside MNE's, where the truth is known."""

import argparse
import warnings

import mne
import numpy as np
from mne.io.constants import FIFF
from real_data import unless_missing
from scoreboard import chpi, rates, scenarios

import mne_mssss as ms
from mne_mssss.fit.options import resolve_options
from mne_mssss.fit.run import prepare_run
from mne_mssss.forward.poses import pose_row, rigid_fit

TROUBLES = ("none", "loud room", "bad channel", "failing coil")


def tones_of(raw, path, coils=range(4), shift=(0, 0, 0)):
    """Return MNE's simulation of some coils, which may have slipped on the head."""
    silent = mne.io.RawArray(np.zeros_like(raw._data), raw.info.copy(), verbose=False)
    for index, coil in enumerate(silent.info["hpi_meas"][0]["hpi_coils"]):
        coil["coil_freq"] *= index in coils
    for point in silent.info["dig"]:
        point["r"] = np.add(point["r"], shift)
    return mne.simulation.add_chpi(silent, path, verbose=False).get_data("meg")


def with_trouble(raw, path, trouble, seed=0):
    """Return a copy with one of the TROUBLES, and the tones that are in it."""
    raw, rng, tones = raw.copy(), np.random.default_rng(seed), tones_of(raw, path)
    data = raw._data[: len(tones)]
    if trouble == "loud room":  # with a drive that reaches the coils' frequencies
        loud = scenarios.make_scenario("neuromag", "urban", seed, raw.duration).raw
        data[:] = tones + rates.at_rate(loud, 1000).get_data()
        far = ms.simulation.magnetic_dipole_fields(raw.info, [1, 2, 0.5], [0, 1, 1])
        data += 2e-11 * far / np.abs(far).max() * rng.standard_normal(raw.n_times)
    elif trouble == "bad channel":  # the loudest, and nobody has marked it
        data[row := tones.std(axis=1).argmax()] = rng.standard_normal(raw.n_times)
        data[row] *= 10 * tones[row].std()
        tones[row] = 0
    elif trouble == "failing coil":
        lost = tones_of(raw, path, [0]) * (raw.times > raw.duration / 2)
        data -= lost
        tones -= lost
    return raw, tones


HEADERS = ("flipped header", "header 47 mm off", "no header pose", "misdigitised")


def digitised(raw):
    """Return the digitised points of the coils, in the order of their frequencies."""
    points = [x for x in raw.info["dig"] if x["kind"] == FIFF.FIFFV_POINT_HPI]
    return [points[k - 1] for k in raw.info["hpi_results"][-1]["order"]]


def with_header(raw, fault):
    """Return a copy whose header has one of the HEADERS."""
    raw = raw.copy()
    pose, result = raw.info["dev_head_t"]["trans"], raw.info["hpi_results"][-1]
    if fault == "flipped header":  # the scanner has taken two coils for each other
        points = np.array([x["r"] for x in digitised(raw)], float)
        found = mne.transforms.apply_trans(np.linalg.inv(pose), points)
        pose[:] = rigid_fit(found, points[[0, 1, 3, 2]])[0]
        result["order"] = result["order"][[0, 1, 3, 2]]
    elif fault == "header 47 mm off":
        pose[:3, 3] += [0.027, -0.027, 0.027]
    elif fault == "no header pose":
        pose[:] = np.eye(4)
    elif fault == "misdigitised":  # the coil that the scanner has rejected
        *used, rejected = (digitised(raw)[k] for k in (0, 2, 3, 1))
        normal = np.cross(used[0]["r"] - used[2]["r"], used[1]["r"] - used[2]["r"])
        rejected["r"] = rejected["r"] + 0.012 * normal / np.linalg.norm(normal)
    return raw


def real_fields(seconds, is_on=None, seed=0):
    """Return a still head whose tones have the fields that a scanner has measured.

    ``is_on(coil, times)`` gives each tone's amplitude. The second result is the
    scanner's own position of that head, which is an estimate too.
    """
    info = mne.io.read_info(scenarios.DATA / "neuromag/test-ave.fif.gz")
    info = mne.pick_info(info, mne.pick_types(info, meg=True, exclude=[]))
    with info._unlock():
        info.update(sfreq=1000.0, lowpass=330.0, line_freq=60.0, projs=[], bads=[])
    times, rng = np.arange(round(1000 * seconds)) / 1000, np.random.default_rng(seed)
    sizes = np.where(np.array(info.get_channel_types()) == "mag", 7e-14, 7e-12)
    data = sizes[:, np.newaxis] * rng.standard_normal((len(sizes), len(times)))
    for k, coil in enumerate(info["hpi_meas"][0]["hpi_coils"]):
        coil["coil_freq"] = chpi.FREQUENCIES[k]
        del coil["epoch"]
        wave = np.sin(2 * np.pi * coil["coil_freq"] * times + k)
        data += np.outer(coil["slopes"], wave * (is_on(k, times) if is_on else 1))
    row = np.r_[0, pose_row(info["dev_head_t"]["trans"]), 1, 0, 0]
    return mne.io.RawArray(data, info, verbose=False), row[np.newaxis]


def errors_of(raw, path):
    """Return MNE's error and ours in mm, or NaN where there are no positions."""
    errors = []
    for locate in (mne_positions, ms.compute_head_pos):
        try:
            errors.append(1e3 * chpi.position_error(locate(raw), path))
        except (ValueError, RuntimeError, IndexError):
            errors.append(np.nan)
    return errors


def mne_positions(raw):
    places = mne.chpi.compute_chpi_locs(raw.info, mne.chpi.compute_chpi_amplitudes(raw))
    return mne.chpi.compute_head_pos(raw.info, places)


def our_subtraction(raw):
    return prepare_run(raw, "chpi", resolve_options({}), preload=True).inst


def mne_subtraction(raw):
    return mne.chpi.filter_chpi(raw.copy(), include_line=False)


def left_after(subtraction, raw, added):
    """Return how much of some part of the data a subtraction leaves, in amplitude."""
    louder = raw.copy()
    louder._data[: len(added)] += 1e-3 * added  # too little to upset the positions
    after, before = (subtraction(x).get_data("meg") for x in (louder, raw))
    return np.linalg.norm(after - before) / np.linalg.norm(1e-3 * added)


@unless_missing("The head positions")
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=101)
    parser.add_argument("--duration", type=float, default=20)
    args = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    clean, path = chpi.make_moving(args.seed, args.duration)
    subtractions = mne_subtraction, our_subtraction
    for trouble in TROUBLES:
        raw, tones = with_trouble(clean, path, trouble, args.seed)
        errors = errors_of(raw, path)
        left = [100 * left_after(x, raw, tones) for x in subtractions]
        print(
            f"{trouble:14}MNE {errors[0]:.2f} mm, ours {errors[1]:.2f} mm; of the "
            f"tones MNE leaves {left[0]:.2f} %, we {left[1]:.2f} %",
            flush=True,
        )
    real, still = real_fields(4, seed=args.seed)
    for label, raw, truth in (
        *((x, with_header(clean, x), path) for x in HEADERS),
        ("real fields", real, still),
        *((f"real fields, {x}", with_header(real, x), still) for x in HEADERS),
    ):
        print(
            "{:30}MNE {:.2f} mm, ours {:.2f} mm".format(label, *errors_of(raw, truth))
        )
    for offset in (3, 5, 7, 10):
        phases = 2 * np.pi * (min(chpi.FREQUENCIES) - offset) * clean.times
        near = tones[:, [100]] * np.sin(phases)
        kept = [left_after(x, clean, near) for x in subtractions]
        print(f"{offset} Hz from a coil: MNE keeps {kept[0]:.2f}, we {kept[1]:.2f}")


if __name__ == "__main__":
    main()
