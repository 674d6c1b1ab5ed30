"""A live stream with one random trouble after another, scored without a high-pass.

After each, the output must be back at that of the undisturbed stream.
"""

import argparse
import warnings
from typing import NamedTuple

import mne
import numpy as np
from real_data import unless_missing
from scoreboard import hazards, rates
from scoreboard.scenarios import ARRAYS

import mne_mssss as ms

# Each trouble begins 5 s into a period of its own, and lasts for up to 4 s.
PERIOD, BLOCK_SECONDS = 21, 0.04


def magnet(data, during, info, rng):
    count = during.stop - during.start
    phases = np.linspace(0, count / info["sfreq"], count)[:, None] * rng.uniform(
        2, 15, 6
    )
    wander, away = np.sin(phases + rng.uniform(0, 7, 6)), rng.standard_normal(3)
    places = 0.3 * away / np.linalg.norm(away) + 0.02 * wander[:, :3]
    moments = rng.standard_normal(3) + 0.3 * wander[:, 3:]
    fields = ms.simulation.magnetic_dipole_fields(info, places, moments)
    peak = np.abs(fields[is_magnetometer(info)]).max()
    data[:, during] += (
        10 ** rng.uniform(-10.5, -9.3) / peak * fields * np.hanning(count)
    )


def is_magnetometer(info):
    return np.equal(info.get_channel_types(), "mag")


def some(data, rng):
    """Return one to three channels, a chassis, or all."""
    count = rng.choice([1, 3, len(data) // 3, len(data)])
    return (rng.integers(len(data)) + np.arange(count)) % len(data)


def zeros(data, during, info, rng):
    data[some(data, rng), during] = 0


def missing(data, during, info, rng):
    data[some(data, rng), during] = np.nan


def stall(data, during, info, rng):
    rows = some(data, rng)
    data[rows, during] = data[rows, during.start, np.newaxis]


def jump(data, during, info, rng):
    """Add a step of 10 pT to 1 nT, as when sensors are zeroed anew."""
    rows = some(data, rng)
    sizes = 10 ** rng.uniform(-11, -9) * np.where(is_magnetometer(info), 1, 100)
    data[rows, during.stop :] += (sizes * rng.standard_normal(len(data)))[rows, None]


def zeroing(data, during, info, rng):
    data[:, during] = np.nan
    jump(data, during, info, rng)


def fault_in_magnet(data, during, info, rng):
    magnet(data, during, info, rng)
    data[rng.integers(len(data)), during.start + 50 : during.stop - 50] = np.nan


TROUBLES = magnet, zeros, missing, stall, jump, zeroing, fault_in_magnet


class Outcome(NamedTuple):
    """What a trouble leaves 10 s later in T, and its worst unflagged sample.

    That is over the mean error of the undisturbed output.
    """

    trouble: str
    offset: float
    unflagged: float
    flagged_seconds: float


def run_live(op, info, data):
    """Return the output, and at which samples it is flagged."""
    live, size = op.online(info), round(BLOCK_SECONDS * info["sfreq"])
    parts, flags = [], []
    with warnings.catch_warnings(action="ignore"):
        for start in range(0, data.shape[1], size):
            parts.append(live.apply(data[:, start : start + size]))
            flags.append(live.in_artefact or bool(live.faulty_channels))
    return np.hstack(parts), np.repeat(flags, size)[: data.shape[1]]


def soak(op, raw, brain, troubles, seed):
    """Return each trouble's outcome, and the share that is flagged without them.

    A short recording is played to and fro.
    """
    rng, info, rate = np.random.default_rng(seed), raw.info, round(raw.info["sfreq"])
    weights = np.where(is_magnetometer(info), 1, 0.01)[:, np.newaxis]
    more = ((0, 0), (0, max(len(troubles) * PERIOD * rate - raw.n_times, 0)))
    data, brain = (np.pad(x, more, "reflect") for x in (raw.get_data(), brain))
    data += rng.normal(0, 1e-10, weights.shape) / weights  # the sensors' own offsets
    expected, alarms = run_live(op, info, data)
    error = weights * (expected - brain)
    usual = np.linalg.norm(error - error.mean(axis=1, keepdims=True), axis=0).mean()
    starts = rate * PERIOD * np.arange(len(troubles))
    lengths = rng.integers(rate // 2, 4 * rate, len(troubles))
    for trouble, start, length in zip(
        troubles, starts + 5 * rate, lengths, strict=True
    ):
        trouble(data, slice(start, start + length), info, rng)
    output, flags = run_live(op, info, data)
    change, outcomes = weights * (output - expected), []
    for trouble, start, length in zip(troubles, starts, lengths, strict=True):
        own, flagged = (x[..., start : start + PERIOD * rate] for x in (change, flags))
        own = own - own[:, 4 * rate : 5 * rate].mean(axis=1, keepdims=True)
        offset = np.abs(own[:, 15 * rate + length :].mean(axis=1)).max()
        worst = np.linalg.norm(own, axis=0)[~flagged].max(initial=0) / usual
        outcomes.append(Outcome(trouble.__name__, offset, worst, flagged.sum() / rate))
    return outcomes, alarms.mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[701])
    parser.add_argument("--arrays", nargs="+", default=ARRAYS)
    parser.add_argument("--rates", type=int, nargs="+", default=[250, 1000])
    parser.add_argument("--rounds", type=int, default=2)
    args = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    for array in args.arrays:
        with unless_missing(array):
            for seed in args.seeds:
                visit = hazards.make_visit(array, "body", seed=seed, duration=120)
                for rate in args.rates:
                    report(visit, array, rate, seed, args.rounds)


def report(visit, array, rate, seed, rounds):
    raw, brain = visit.raw, mne.io.RawArray(visit.brain, visit.raw.info)
    if rate != raw.info["sfreq"]:
        raw, brain = rates.at_rate(raw, rate), brain.resample(rate)
    op = ms.fit_maxwell_operator(raw.copy().crop(0, 60), method="auto")
    later = raw.copy().crop(60, 118), brain.crop(60, 118).get_data()
    found, alarms = soak(op, *later, TROUBLES * rounds, seed + rate)
    offset, unflagged = (max(found, key=lambda x, k=k: x[k]) for k in (1, 2))
    print(
        f"{array:17}{rate:5} Hz: offset {1e12 * offset.offset:.2f} pT ({offset.trouble}"
        f"), {sum(x.offset > 1e-12 for x in found)} of {len(found)} over 1; unflagged "
        f"{unflagged.unflagged:.1f} ({unflagged.trouble}); flagged for up to "
        f"{max(x.flagged_seconds for x in found):.1f} s, and {alarms:.1%} of a sound "
        "stream",
        flush=True,
    )


if __name__ == "__main__":
    main()
