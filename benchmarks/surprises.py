"""What "auto" does to visits drawn at random, and to brain activity like an artefact.

A draw is scored with shrinkage=1, in dB under the best fixed spatial filter. An
activity is scored by the share of it that the default keeps, less that filter's share.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import mne
import numpy as np
from real_data import unless_missing
from scoreboard.brains import ACTIVITIES, make_study
from scoreboard.draws import make_draw
from scoreboard.scenarios import ARRAYS

import mne_mssss as ms

# Those that tell of a loss of some particular source.
WARNINGS = ("It is in doubt", "Interference is time-locked")


def filtered(raw, **arguments):
    """Return the clean data, and whether a warning doubts them."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        clean = ms.maxwell_filter_extended(
            raw, method="auto", **arguments, verbose="warning"
        )
    return clean, any(str(x.message).startswith(WARNINGS) for x in caught)


def run_draw(seed):
    mne.set_log_level("error")
    draw = make_draw(seed)
    visit = draw.study.visit
    clean, warned = filtered(visit.raw, shrinkage=1)
    under = visit.score(visit.best()) - visit.score(clean.get_data())
    print(f"{seed} {draw.array:17}{under:5.1f} {warned:1} {draw.label}", flush=True)
    return under, warned


def run_activity(array, name, seed):
    mne.set_log_level("error")
    study = make_study(array, name, "body", seed=seed)
    clean, warned = filtered(study.visit.raw)
    best = mne.io.RawArray(study.visit.best(), study.visit.raw.info)
    kept, limit = study.kept(clean), study.kept(best)
    print(f"{array:17}{name:15}{kept:5.2f} of {limit:.2f} {warned:1}", flush=True)
    return kept - limit, warned


@unless_missing("The surprises")
def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, nargs=2, default=[1000, 1200])
    parser.add_argument("--seeds", type=int, nargs="*", default=[101])
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    with ProcessPoolExecutor(args.jobs) as pool:
        if draws := list(pool.map(run_draw, range(*args.draws))):
            under, warned = np.transpose(draws)
            print(
                f"Draws: median {np.median(under):.2f} dB, {np.sum(under > 3)} over 3, "
                f"{np.sum(under > 6)} over 6, {np.sum(under * (1 - warned) > 6)} of "
                f"those unwarned; {warned.sum():.0f} warned in all"
            )
        cases = product(ARRAYS, ACTIVITIES, args.seeds)
        if runs := [pool.submit(run_activity, *case) for case in cases]:
            change, warned = np.transpose([run.result() for run in runs])
            print(
                f"Activities: {np.sum(change < -0.1)} of {len(runs)} lose over 0.1, "
                f"{np.sum(change * (1 - warned) < -0.1)} unwarned; worst "
                f"{change.min():.2f}; {warned.sum():.0f} warned in all"
            )


if __name__ == "__main__":
    main()
