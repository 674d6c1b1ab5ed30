"""How often the check fails a head position that is 25 mm off, or within 5 mm."""

import argparse
import warnings
from itertools import product

import mne
import numpy as np
from real_data import DATA, unless_missing
from scoreboard import brains, hazards
from scoreboard.scenarios import ARRAYS

import mne_mssss as ms
from mne_mssss.operator.maxwell_operator import fitted_of
from mne_mssss.quality.recording import judge_placement

TROUBLES = (("body", "spikes"), ("body", "metal"), ("body", "seated"), ("body",))


def moved(raw, shift):
    """Return a recording whose header has the head elsewhere."""
    raw = raw.copy()
    raw.info["dev_head_t"]["trans"][:3, 3] += shift
    return raw


def failures(raw, shifts):
    """Return whether each header fails, by the part of the check that judges it."""
    fitted = fitted_of(ms.fit_maxwell_operator(raw.info, method="msss"))
    return [bool(judge_placement(moved(raw, x), fitted).reasons) for x in shifts]


def recording(array, index, seed):
    own = [x for x in TROUBLES[index] if array != "neuromag" or x != "seated"]
    if len(own) == 1:  # with a strong rhythm
        return brains.make_study(array, "alpha", *own, seed=seed).visit.raw
    return hazards.make_visit(array, *own, seed=seed).raw


@unless_missing("The check of the head")
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=800)
    seed = parser.parse_args().seed
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    rng, counts = np.random.default_rng(seed), dict.fromkeys(ARRAYS, 0)
    for k, (array, index) in enumerate(product(ARRAYS, range(len(TROUBLES)))):
        ways = rng.standard_normal((10, 3))
        sizes = np.r_[[0.025] * 5, 0.005 * rng.uniform(size=5) ** (1 / 3)]
        shifts = ways * (sizes / np.linalg.norm(ways, axis=1))[:, np.newaxis]
        found = failures(recording(array, index, seed + k), shifts)
        counts[array] += np.reshape(found, (2, 5)).sum(axis=1)
    for array, (far, near) in counts.items():
        print(f"{array:17}{far} of 20 at 25 mm fail, and {near} of 20 within 5 mm")
    real = mne.io.read_raw(
        DATA / "neuromag/subject_24s_raw.fif", preload=True
    ).del_proj()
    real.info["bads"] = ["MEG 2443"]
    own, *others = failures(real, 0.02 * np.r_[np.zeros((1, 3)), np.eye(3), -np.eye(3)])
    word = "fails" if own else "passes"
    print(f"The real subject {word}; at 20 mm, {sum(others)} of 6 fail")


if __name__ == "__main__":
    main()
