"""Calibration, the head's location and motion capture, where the truth is known."""

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from unittest.mock import patch

import mne
import numpy as np
from real_data import unless_missing
from scipy.ndimage import gaussian_filter1d
from scoreboard import hazards, rates, scenarios, wearable

import mne_mssss as ms

ARRAYS = [x for x in scenarios.ARRAYS if x != "neuromag"]
COIL_DRIVES = [f"coil{k:02}" for k in range(1, 17)]
HEAD_DRIVES = [f"hpi{k}" for k in range(1, 5)]
HEAD_FREQUENCIES = (8, 11, 14, 17)
METHODS = ("sss", "esss", "msss", "spheroidal", "foster", "amm", "auto")


def calibrate(run, raw=None):
    one = {"drive": "drive", "trigger": "trigger"}
    drives = one if "drive" in run.raw.ch_names else {"drive": COIL_DRIVES}
    return ms.calibrate_sensors(raw or run.raw, run.coils, **drives)


def locate(raw, **options):
    if HEAD_DRIVES[0] in raw.ch_names:
        return ms.locate_head(raw, drive=HEAD_DRIVES, **options)
    return ms.locate_head(raw, frequencies=HEAD_FREQUENCIES, **options)


def walk(array, seed, *more, **options):
    """Return a visit and its motion capture."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "take.csv")
        visit = wearable.make_walk(array, file, *more, seed=seed, **options)
        return visit, ms.read_motion_capture(file, visit.raw, trigger="sync")


def calibration(array, seeds):
    errors, seconds = [], []
    for seed in seeds:
        run = wearable.make_calibration(array, seed, one_drive=seed % 2)
        start, found = time.perf_counter(), calibrate(run)
        seconds.append(time.perf_counter() - start)
        errors.append(run.errors(found.apply(run.raw)))
    return (
        f"mm, degrees, %: median {np.median(errors, 0).round(2)}, worst "
        f"{np.max(errors, 0).round(2)}; {np.median(seconds):.1f} s"
    )


def dipole_error(clean, onsets, position, centre):
    events = np.c_[onsets, 0 * onsets, 0 * onsets + 1]
    epochs = mne.Epochs(clean.filter(2, 40), events, tmin=-0.2, tmax=0.1, preload=True)
    noise = mne.compute_covariance(epochs, tmax=0, rank="info")
    sphere, peak = (
        mne.make_sphere_model(centre, None),
        epochs.average().crop(0.08, 0.08),
    )
    found = mne.fit_dipole(peak, noise, sphere, rank="info")[0]
    return 1e3 * np.linalg.norm(found.pos[0] - position)


def gains(array, seeds):
    """Score each filter, and fit a dipole, with the header and with the calibration."""
    rows = {}
    for seed in seeds[:2]:
        run = wearable.make_calibration(array, seed)
        found, gain = calibrate(run), run.true_gain[:, np.newaxis]
        with patch.object(
            scenarios, "_miscalibrate", return_value=(run.true_info, gain)
        ):
            visit = hazards.make_visit(array, seed=seed)
        centre = mne.bem.fit_sphere_to_headshape(visit.raw.info, units="m")[1]
        position = centre + np.array([0.04, 0, 0.03])
        field = ms.simulation.current_dipole_fields(
            run.true_info, position, [0, 2e-7, 0], centre
        )
        onsets, wave = (
            np.arange(500, visit.raw.n_times - 500, 125),
            np.zeros(visit.raw.n_times),
        )
        wave[onsets + 20] = 1
        wave = gaussian_filter1d(wave, 4)
        evoked = visit.raw.copy()
        evoked._data += gain * field * wave / wave.max()
        for method, table in ((x, y) for x in METHODS for y in (None, found)):
            room = {"empty_room": visit.empty_room} if method == "esss" else {}
            options = {"method": method, "calibration": table, **room}
            clean = ms.maxwell_filter_extended(visit.raw, **options).get_data()
            score = visit.score(clean * (1 if table is None else gain))
            error = dipole_error(
                ms.maxwell_filter_extended(evoked, **options), onsets, position, centre
            )
            rows.setdefault(method, []).append((score, error))
    means = {
        k: np.reshape(x, (-1, 2, 2)).mean(axis=0).T.ravel() for k, x in rows.items()
    }
    return "".join(
        "\n  {:12}{:.1f} to {:.1f} dB, {:.1f} to {:.1f} mm".format(k, *x)
        for k, x in means.items()
    )


def head(array, seeds):
    errors, is_warned, n_refused = [], [], 0
    for seed in range(seeds[0], seeds[0] + 6 * len(seeds)):
        run = wearable.make_head_coils(array, seed, in_turn=seed % 2)
        with (
            mne.use_log_level("warning"),
            warnings.catch_warnings(record=True, action="always") as heard,
        ):
            try:
                errors.append(run.error(locate(run.raw).dev_head_t))
                is_warned.append(bool(heard))
            except ValueError:
                n_refused += 1
    return (
        f"median {np.median(errors):.2f} mm, worst {max(errors):.2f}, worst without a "
        f"warning {np.max(errors, where=~np.array(is_warned), initial=0):.2f}; of "
        f"{len(errors)}, {sum(is_warned)} warned; {n_refused} more refused"
    )


def scores(visit, raw, **options):
    """Return the bands' scores of "auto" at 1 kHz."""
    clean = ms.maxwell_filter_extended(
        rates.at_rate(raw.copy().pick("meg"), 1000), method="auto", **options
    )
    return wearable.score_bands(visit, rates.at_rate(clean, scenarios.SFREQ).get_data())


def walking(array, seeds):
    rows = []
    for seed in seeds[:3]:
        (visit, motion), still = walk(array, seed), hazards.make_visit(array, seed=seed)
        rows.append(
            [
                scores(still, still.raw),
                scores(visit, visit.raw),
                scores(visit, visit.raw, motion=motion),
            ]
        )
    still, without, with_motion = np.mean(rows, axis=0).round(1)
    return (
        f"still {still}, walking {without}, with motion {with_motion}; worst "
        f"{np.min(rows, axis=0)[2].round(1)}, least gain "
        f"{np.diff(rows, axis=1)[:, 1].min(axis=0).round(1)}"
    )


def gaps(array, seeds):
    """Score the stretches where a capture is lost, against having none at all."""
    losses, starts, lengths = [], (8, 17, 26, 35, 44), (0.2, 0.4, 1.5, 3, 6)
    for seed in seeds[:2]:
        visit, motion = walk(array, seed)
        poses = np.c_[motion.positions, motion.quaternions]
        for k, (start, length) in enumerate(zip(starts, lengths, strict=True)):
            first, last = np.searchsorted(motion.times, (start, start + length))
            poses[first:last] = (poses[first - 1], np.eye(7)[6], np.nan)[(k + seed) % 3]
        spoilt = ms.MotionCapture(motion.times, poses[:, :3], poses[:, 3:])
        errors = [
            hazards.in_band(visit.weights * (x.get_data("meg") - visit.brain))
            for x in (
                ms.maxwell_filter_extended(visit.raw, method="auto", motion=own)
                for own in (spoilt, None)
            )
        ]
        spans = [
            slice(round(250 * a), round(250 * (a + max(b, 1))))
            for a, b in zip(starts, lengths, strict=True)
        ]
        sizes = [[np.linalg.norm(x[:, at]) for at in spans] for x in errors]
        losses.append(20 * np.log10(np.divide(*sizes)))
    return f"dB lost in gaps of {lengths} s, at most: {np.max(losses, axis=0).round(1)}"


def accompanying(visit, motion):
    """Return fields of the motor cortex that go with the movement, by their names."""
    known, times = motion.is_tracked, visit.raw.times
    places = np.array(
        [np.interp(times, motion.times[known], x) for x in motion.positions[known].T]
    )
    speed = np.linalg.norm(np.gradient(gaussian_filter1d(places, 50), axis=1), axis=0)
    bursts = np.maximum(speed - np.median(speed), 0)
    waves = {
        "beta bursts": bursts * np.sin(2 * np.pi * 20 * times),
        "readiness field": gaussian_filter1d(np.roll(bursts, -125), 40),
        "in step with the position": places[0],
    }
    centre = mne.bem.fit_sphere_to_headshape(visit.raw.info, units="m")[1]
    field = ms.simulation.current_dipole_fields(
        visit.raw.info, centre + np.array([-0.035, 0, 0.045]), [0, 1e-8, 0], centre
    )
    return {name: field * (x - x.mean()) / x.std() for name, x in waves.items()}


def kept(visit, added, **options):
    """Return the share of some activity that comes through "auto"."""
    louder = visit.raw.copy()
    louder._data[: len(added)] += added
    after, before = (
        ms.maxwell_filter_extended(x, method="auto", **options).get_data("meg")
        for x in (louder, visit.raw)
    )
    return np.sum((after - before) * added) / np.sum(added**2)


def activity(array, seeds):
    visit, motion = walk(array, seeds[0])
    return ", ".join(
        f"{name} {kept(visit, x, motion=motion):.2f} ({kept(visit, x):.2f} without "
        "motion)"
        for name, x in accompanying(visit, motion).items()
    )


@unless_missing("The wearable session")
def main():
    parts = {x.__name__: x for x in (calibration, head, walking, gaps, activity, gains)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--seeds", type=int, nargs="+", default=range(101, 105))
    parser.add_argument("--arrays", nargs="+", default=ARRAYS)
    args = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    for name in args.parts:
        for array in args.arrays:
            print(f"{name}, {array}: {parts[name](array, args.seeds)}", flush=True)


if __name__ == "__main__":
    main()
