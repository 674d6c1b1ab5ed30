"""The live filter against the same operator offline, and the time that it takes.

The operator is fitted on the first minute at 1 kHz, and scored on the second.
"""

import argparse
import time
import tracemalloc
import warnings
from dataclasses import replace
from types import SimpleNamespace

import mne
import numpy as np
from real_data import unless_missing
from scoreboard import hazards as hz
from scoreboard import rates
from scoreboard.episodes import make_episodes
from scoreboard.scenarios import ARRAYS, SFREQ

import mne_mssss as ms

RATE, MINUTE = 1000.0, slice(int(60 * SFREQ), -int(2 * SFREQ))


def fitted(visit):
    """Return the operator of the first minute, and the whole recording."""
    raw = rates.at_rate(visit.raw, RATE)
    return ms.fit_maxwell_operator(raw.copy().crop(0, 60), method="auto"), raw


def restless(array, seed):
    """Return a visit, its operator and its recording, with glitches at full rate."""
    worn = ["seated"] * (array != "neuromag")
    visit = hz.make_visit(array, "body", *worn, seed=seed, duration=120)
    raw, rng = rates.at_rate(visit.raw, RATE), np.random.default_rng(seed)
    world = SimpleNamespace(
        times=raw.times, n_times=raw.n_times, unit=1 / visit.weights, rng=rng
    )
    raw = mne.io.RawArray(hz.glitches(world, raw.get_data()), raw.info)
    return visit, *fitted(replace(visit, raw=raw))


def three_ways(op, raw):
    """Return the output offline, live, and of the matrix alone."""
    data = raw.get_data()
    outputs = op.apply(raw).get_data(), op.online(raw.info).apply(data), op.apply(data)
    return [
        rates.at_rate(mne.io.RawArray(x, raw.info), SFREQ).get_data() for x in outputs
    ]


def score(visit, cleaned, at):
    signal, error = (
        hz.in_band(visit.weights * x)[:, at]
        for x in (visit.brain, cleaned - visit.brain)
    )
    return 20 * np.log10(np.linalg.norm(signal) / np.linalg.norm(error))


def _table(title, args, make):
    print(f"{title:34}{'offline':>9}{'live':>9}{'matrix':>9}{'worst gap':>11}")
    for array in args.arrays:
        with unless_missing(array):
            found = np.array([make(array, seed) for seed in args.seeds])
            row = "".join(f"{x:9.1f}" for x in found.mean(axis=0))
            print(
                f"{array:34}{row}{np.min(found[:, 1] - found[:, 0]):11.1f}", flush=True
            )


def accuracy(args):
    def scores(array, seed):
        visit, op, raw = restless(array, seed)
        return [score(visit, x, MINUTE) for x in three_ways(op, raw)]

    _table("Body, fidgeting and glitches, dB", args, scores)


def artefacts(args):
    def scores(array, seed):
        case = make_episodes(array, seed=seed)
        at = np.flatnonzero(case.is_during[MINUTE]) + MINUTE.start
        return [score(case.visit, x, at) for x in three_ways(*fitted(case.visit))]

    _table("While a watch passes, dB", args, scores)


def _time_blocks(label, op, raw):
    live, blocks = op.online(raw.info), np.split(raw.get_data(), raw.n_times // 10, 1)
    times = np.empty(len(blocks))
    for index, block in enumerate(map(np.ascontiguousarray, blocks)):
        start = time.perf_counter()
        live.apply(block)
        times[index] = time.perf_counter() - start
    print(
        "306 × 10 samples with {}, in ms: median {:.2f}, 99th percentile {:.2f}, most "
        "{:.2f}".format(label, *1e3 * np.percentile(times, [50, 99, 100]))
    )


@unless_missing("The speed")
def speed(args):
    _, op, raw = restless("neuromag", args.seeds[0])
    calm = rates.at_rate(
        hz.make_visit("neuromag", "body", seed=args.seeds[0]).raw, RATE
    )
    _time_blocks("sound sensors", ms.fit_maxwell_operator(calm, method="auto"), calm)
    _time_blocks("50 glitches a minute", op, raw)
    live = op.online(raw.info)
    data, held = raw.get_data(), []
    tracemalloc.start()
    for _ in range(30):
        for block in np.split(data, 1200, axis=1):
            live.apply(block)
        held.append(tracemalloc.get_traced_memory()[0] / 1e3)
    tracemalloc.stop()
    print(f"Memory held, in kB: {held[0]:.0f} after 2 minutes, {held[-1]:.0f} after 60")


def main():
    parts = {x.__name__: x for x in (accuracy, artefacts, speed)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102])
    parser.add_argument("--arrays", nargs="+", default=ARRAYS)
    args = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    for name in args.parts:
        parts[name](args)


if __name__ == "__main__":
    main()
