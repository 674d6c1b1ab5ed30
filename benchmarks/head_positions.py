"""Head positions and the coils' tones, beside MNE's, where the truth is known."""

import argparse
import warnings

import mne
import numpy as np
from real_data import unless_missing
from scoreboard import chpi, rates, scenarios

import mne_mssss as ms
from mne_mssss.fit.run import prepare_run
from mne_mssss.options import resolve_options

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
        errors = [
            1e3 * chpi.position_error(found, path) if len(found) else np.nan
            for found in (mne_positions(raw), ms.compute_head_pos(raw))
        ]
        left = [100 * left_after(x, raw, tones) for x in subtractions]
        print(
            f"{trouble:14}MNE {errors[0]:.2f} mm, ours {errors[1]:.2f} mm; of the "
            f"tones MNE leaves {left[0]:.2f} %, we {left[1]:.2f} %",
            flush=True,
        )
    for offset in (3, 5, 7, 10):
        phases = 2 * np.pi * (min(chpi.FREQUENCIES) - offset) * clean.times
        near = tones[:, [100]] * np.sin(phases)
        kept = [left_after(x, clean, near) for x in subtractions]
        print(f"{offset} Hz from a coil: MNE keeps {kept[0]:.2f}, we {kept[1]:.2f}")


if __name__ == "__main__":
    main()
