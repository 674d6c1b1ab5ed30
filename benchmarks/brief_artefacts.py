"""What artefacts that come once and go cost "auto", at 1 kHz with its defaults.

Each cell is the score less that of the same visit without them, in dB: during the
artefacts, in the part of them that has no BAD annotation, and between them. It is the
mean of the seeds, with the worst in brackets.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import mne
import numpy as np
from real_data import unless_missing
from scoreboard import rates
from scoreboard.brains import cortex
from scoreboard.episodes import COUNT, KINDS, LENGTH, make_episodes
from scoreboard.scenarios import ARRAYS, SFREQ

import mne_mssss as ms

SPIKE = np.hanning(20)
SEIZURE = np.sin(2 * np.pi * 5 * np.arange(750) / SFREQ) * np.hanning(750) ** 0.5


def cleaned(case, rate, **options):
    """Return the output at the scoreboard's rate, and which samples are marked bad."""
    raw = rates.at_rate(case.visit.raw, rate)
    clean = ms.maxwell_filter_extended(raw, method="auto", **options)
    times, is_marked = case.visit.raw.times, np.zeros_like(case.is_during)
    for mark in clean.annotations:
        if mark["description"].startswith("BAD"):
            lags = times - mark["onset"]
            is_marked |= (lags >= 0) & (lags < mark["duration"])
    return rates.at_rate(clean, SFREQ).get_data(), is_marked


def run_visit(array, seed, args):
    """Return the three losses and the share that is marked, for each kind."""
    with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"):
        calm, found = make_episodes(array, seed=seed, peak=0), []
        without = cleaned(calm, args.rate)[0]
        for kind in args.kinds:
            case = make_episodes(array, seed=seed, kind=kind)
            samples, is_marked = cleaned(case, args.rate, follow_time=not args.steady)
            rest = replace(case, is_during=case.is_during & ~is_marked)
            during, between, unmarked, _ = np.subtract(
                *([*case.score(x), *rest.score(x)] for x in (samples, without))
            )
            found.append([during, unmarked, between, is_marked[case.is_during].mean()])
        return found


def kept_bursts(array, seed, args):
    """Return the shares that spikes, and then seizures, keep at a watch's peaks."""
    fields = []

    def place(world, data):
        rng = np.random.default_rng(seed)
        for aim in rng.uniform((-1, -0.3, -0.2), (1, 1, 0.7), (COUNT, 3)):
            current, depth = np.cross(aim, rng.normal(size=3)), rng.uniform(0.012, 0.03)
            fields.append(500e-9 * cortex(world, aim, depth, current, 0.01))
        return data

    def output(added):
        raw = mne.io.RawArray(visit.raw.get_data() + added, visit.raw.info)
        return rates.at_rate(op.apply(rates.at_rate(raw, args.rate)), SFREQ).get_data()

    with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"):
        case = make_episodes(array, place, seed=seed)
        visit, peaks = case.visit, np.flatnonzero(case.is_during)[LENGTH // 2 :: LENGTH]
        op = ms.fit_maxwell_operator(rates.at_rate(visit.raw, args.rate), method="auto")
        before, shares = output(0), []
        for wave in (SPIKE, SEIZURE):
            added = np.zeros_like(before)
            spans = np.add.outer(peaks - len(wave) // 2, range(len(wave)))
            added[:, spans] = np.hstack(fields)[..., np.newaxis] * wave
            seen, passed = (
                (visit.weights * x)[:, spans]
                for x in (output(added) - before, op.apply(added))
            )
            shares.append(np.sum(seen * passed, (0, 2)) / np.sum(passed**2, (0, 2)))
        return shares


def print_losses(found, array, args):
    for kind, (*losses, marked) in zip(args.kinds, found, strict=True):
        row = "".join(f"{x.mean():8.1f} ({x.min():5.1f})" for x in losses)
        print(f"{array:17}{kind:9}{row}{marked.mean():8.0%}", flush=True)


def print_bursts(found, array, _):
    row = "".join(f"{np.median(x):9.2f} ({x.min():4.2f})" for x in found)
    print(f"{array:26}{row}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[105, 106])
    parser.add_argument("--arrays", nargs="+", default=ARRAYS)
    parser.add_argument("--kinds", nargs="+", default=list(KINDS))
    parser.add_argument("--rate", type=float, default=1000.0)
    parser.add_argument("--steady", action="store_true", help="do not follow time")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--bursts", action="store_true", help="measure spikes instead")
    args = parser.parse_args()
    if args.bursts:
        measure, show = kept_bursts, print_bursts
        print(f"{'Share kept: median (least)':26}{'spike':>16}{'seizure':>16}")
    else:
        measure, show = run_visit, print_losses
        print(f"{'':26}{'during':>16}{'unmarked':>16}{'between':>16}{'marked':>8}")
    with ProcessPoolExecutor(args.jobs) as pool:
        cells = {
            array: [pool.submit(measure, array, x, args) for x in args.seeds]
            for array in args.arrays
        }
        for array, runs in cells.items():
            with unless_missing(array):
                show(np.stack([run.result() for run in runs], axis=-1), array, args)


if __name__ == "__main__":
    main()
