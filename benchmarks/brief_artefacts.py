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
from scoreboard.episodes import KINDS, make_episodes
from scoreboard.scenarios import ARRAYS, SFREQ

import mne_mssss as ms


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


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102])
    parser.add_argument("--arrays", nargs="+", default=ARRAYS)
    parser.add_argument("--kinds", nargs="+", default=list(KINDS))
    parser.add_argument("--rate", type=float, default=1000.0)
    parser.add_argument("--steady", action="store_true", help="do not follow time")
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    print(f"{'':26}{'during':>16}{'unmarked':>16}{'between':>16}{'marked':>8}")
    with ProcessPoolExecutor(args.jobs) as pool:
        cells = {
            array: [pool.submit(run_visit, array, x, args) for x in args.seeds]
            for array in args.arrays
        }
        for array, runs in cells.items():
            with unless_missing(array):
                found = np.array([run.result() for run in runs]).transpose(1, 2, 0)
                for kind, (*losses, marked) in zip(args.kinds, found, strict=True):
                    row = "".join(f"{x.mean():8.1f} ({x.min():5.1f})" for x in losses)
                    print(f"{array:17}{kind:9}{row}{marked.mean():8.0%}", flush=True)


if __name__ == "__main__":
    main()
