"""How much the output of "auto" changes with what should change nothing, in percent."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import mne
import numpy as np
from information import hazards_of
from real_data import DATA, unless_missing
from scoreboard.hazards import make_visit
from scoreboard.rates import at_rate
from scoreboard.scenarios import ARRAYS
from threadpoolctl import threadpool_limits

import mne_mssss as ms

CHANGES = ("one sample less", "1 fT of noise", "channel order", "threads")


def real_subject(data):
    raw = mne.io.read_raw(data / "neuromag/subject_5s_raw.fif", preload=True)
    return raw.pick("meg").del_proj()


def change_of_output(raw, changes=CHANGES):
    """Return the relative change of the magnetometers' data for each of the CHANGES."""
    rng, names = np.random.default_rng(0), raw.copy().pick("mag").ch_names
    units = np.c_[np.where(np.array(raw.get_channel_types()) == "mag", 1e-15, 1e-13)]

    def output(change):
        changed = raw.copy()
        if change == "one sample less":
            changed.crop(raw.times[1])
        elif change == "1 fT of noise":
            changed._data += units * rng.standard_normal(changed._data.shape)
        elif change == "channel order":
            changed.reorder_channels(rng.permutation(raw.ch_names).tolist())
        with threadpool_limits(2 if change == "threads" else 1):
            clean = ms.maxwell_filter_extended(changed, method="auto")
        samples = clean.get_data(names)[:, 1 - raw.n_times :]
        return samples - samples.mean(axis=1, keepdims=True)  # offsets would swamp all

    size = np.linalg.norm(usual := output(None))
    return {x: np.linalg.norm(output(x) - usual) / size for x in changes}


def run_case(array, seed, changes):
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    if array == "real subject":
        return change_of_output(real_subject(DATA), changes)
    visit = make_visit(array, *hazards_of(array, "restless"), seed=seed)
    return change_of_output(at_rate(visit.raw, 1000), changes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102])
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="the first two changes")
    args = parser.parse_args()
    changes = CHANGES[:2] if args.quick else CHANGES
    print(f"{'':21}" + "".join(f"{x:>17}" for x in changes))
    with ProcessPoolExecutor(args.jobs) as pool:
        cases = [("real subject", ""), *product(ARRAYS, args.seeds)]
        runs = [pool.submit(run_case, *case, changes) for case in cases]
        for (array, seed), run in zip(cases, runs, strict=True):
            with unless_missing(array):
                row = "".join(f"{100 * x:17.2f}" for x in run.result().values())
                print(f"{array:17}{seed:4}{row}", flush=True)


if __name__ == "__main__":
    main()
