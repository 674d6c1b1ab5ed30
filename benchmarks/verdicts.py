"""How often check_filter is right, over both scoreboards and every method.

A result is bad if it scores under -3 dB or keeps under 70 % of the brain signal, and
good if it scores over 5 dB and keeps more.
"""

import argparse
import warnings
from collections import Counter

import mne
import numpy as np
from real_data import unless_missing
from scoreboard import hazards, scenarios

import mne_mssss as ms
from mne_mssss.quality.check import judge as verdict_of
from mne_mssss.registry import PRESETS


def cases(arrays, seed):
    """Yield each recording's name, the recording, and the band that counts in it."""
    for array in arrays:
        with unless_missing(array):
            if array in scenarios.RECORDED:
                yield array, scenarios.make_recorded(array, seed), None
                continue
            for room in scenarios.ROOMS:
                yield (
                    f"{array} {room}",
                    scenarios.make_scenario(array, room, seed),
                    None,
                )
            for label in [*hazards.HAZARDS, hazards.EVERYTHING]:
                worn = hazards.WORN_ONLY if array == "neuromag" else ()
                if names := [x for x in label.split("+") if x not in worn]:
                    case = hazards.make_visit(array, *names, seed=seed)
                    yield f"{array} {label[:11]}", case, hazards.in_band


def judge(case, in_band):
    """Yield each method's name, its true score and gain, and its verdict."""
    trials, brain = {}, case.weights * case.brain
    # What remains of the interference is kept out of the gain by a second run.
    without = mne.io.RawArray(case.raw.get_data() - case.brain, case.raw.info)
    brain = in_band(in_band(brain)) if in_band else brain
    for method, preset in PRESETS.items():
        if preset.needs_room and case.empty_room is None:
            continue
        room = case.empty_room if preset.needs_room else None
        arguments = {"method": method, "empty_room": room}
        clean, op = ms.maxwell_filter_extended(
            case.raw, **arguments, return_operator=True
        )
        clean = clean.get_data()
        passed = case.weights * (clean - op.apply(without).get_data())
        gain = np.vdot(passed, brain) / np.vdot(case.weights * case.brain, brain)
        yield method, case.score(clean), gain, verdict_of(case.raw, op, trials)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=101)
    parser.add_argument(
        "--arrays", nargs="+", default=[*scenarios.ARRAYS, *scenarios.RECORDED]
    )
    args = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    counts = Counter()
    for label, case, in_band in cases(args.arrays, args.seed):
        for method, score, gain, verdict in judge(case, in_band):
            truth = "bad" if score < -3 or gain < 0.7 else "good" if score > 5 else ""
            counts[truth, verdict.ok] += 1
            print(
                f"{label:28}{method:11}{score:6.1f} dB{gain:6.2f} {truth:5}"
                f"{'pass' if verdict.ok else 'fail'}{verdict.kept:6.2f}"
                f"{verdict.remainder:8.2f}",
                flush=True,
            )
    for truth, ok in (("bad", False), ("good", True)):
        total = counts[truth, True] + counts[truth, False]
        print(f"Right on {counts[truth, ok]} of {total} {truth} results")


if __name__ == "__main__":
    main()
