"""How close "auto" comes to the limit with a living subject, on the scoreboard.

Each cell is the worst of the seeds, in dB from the best fixed spatial filter.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import mne
import numpy as np
from real_data import unless_missing
from scoreboard.hazards import EVERYTHING, HAZARDS, WORN_ONLY, make_visit
from scoreboard.peers import best_of_mne
from scoreboard.scenarios import ARRAYS

import mne_mssss as ms

COLUMNS = ("alone", "with room", "room's help", "over MNE", "gain error")


def run_case(array, label, seed, with_mne):
    """Return the COLUMNS. A gain of which "auto" has warned counts as no error."""
    names = [x for x in label.split("+") if array != "neuromag" or x not in WORN_ONLY]
    if not names:
        return np.full(len(COLUMNS), np.nan)
    scores, errors = [], [0.0]
    with mne.use_log_level("warning"), warnings.catch_warnings(action="ignore"):
        case = make_visit(array, *names, seed=seed)
        best = case.best()
        for room in (None, case.empty_room):
            with warnings.catch_warnings(record=True, action="always") as caught:
                clean = ms.maxwell_filter_extended(
                    case.raw, method="auto", empty_room=room, shrinkage=1
                ).get_data()
            scores.append(case.score(clean))
            if not any("time-locked" in str(x.message) for x in caught):
                errors.append(case.response_gain(clean) - case.response_gain(best))
    with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"):
        peer = case.score(best_of_mne(case)) if with_mne else np.nan
    alone, helped = np.array(scores) - case.score(best)
    return alone, helped, helped - alone, min(scores) - peer, -np.abs(errors).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[51, 52, 53])
    parser.add_argument("--arrays", nargs="+", default=ARRAYS)
    parser.add_argument("--hazards", nargs="+", default=[*HAZARDS, EVERYTHING])
    parser.add_argument("--no-mne", action="store_true", help="skip MNE's filters")
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    print(f"{'':29}" + "".join(f"{x:>13}" for x in COLUMNS))
    with ProcessPoolExecutor(args.jobs) as pool:
        cells = {
            key: [pool.submit(run_case, *key, x, not args.no_mne) for x in args.seeds]
            for key in product(args.arrays, args.hazards)
        }
        for (array, label), runs in cells.items():
            with unless_missing(f"{array} {label}"):
                worst = np.min([run.result() for run in runs], axis=0)
                row = "".join(f"{x:13.2f}" for x in worst)
                print(f"{array:17}{label[:11]:12}{row}", flush=True)


if __name__ == "__main__":
    main()
