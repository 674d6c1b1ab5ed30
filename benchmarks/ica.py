"""An expert's pipeline beside "auto": MNE's best filter, a notch, and MNE's ICA.

The expert knows the truth, and takes out each component that lowers the error. Each
cell is the score in dB, the gain of the averaged response, and the seconds taken.
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import mne
import numpy as np
from information import hazards_of
from real_data import unless_missing
from scoreboard.hazards import INNER, in_band, make_visit
from scoreboard.peers import best_of_mne
from scoreboard.scenarios import ARRAYS

import mne_mssss as ms

SUBJECTS = {"body": lambda _: ["body"], "restless": lambda x: hazards_of(x, "restless")}


def fit_ica(raw, count=40):
    """Return MNE's default ICA, fitted above 1 Hz as its manual advises."""
    ica = mne.preprocessing.ICA(count, random_state=0)
    return ica.fit(raw.copy().filter(1, None), picks="meg")


def by_expert(visit):
    """Return the output, and the seconds that the notch and the ICA took."""
    raw = mne.io.RawArray(best_of_mne(visit), visit.raw.info)
    start = time.perf_counter()
    raw.notch_filter(50)
    sizes = np.linalg.svd(in_band(visit.weights * raw.get_data()), compute_uv=False)
    ica = fit_ica(raw, min(40, int(np.sum(sizes > 1e-6 * sizes[0]))))
    seconds = time.perf_counter() - start
    fields = visit.weights * ica.pre_whitener_ * ica.get_components()
    courses = in_band(ica.get_sources(raw).get_data())[:, INNER]
    error = in_band(visit.weights * (raw.get_data() - visit.brain))[:, INNER]
    # Taking out f s lowers the squared error by 2 fᵀ E s − |f|² |s|².
    overlaps = np.sum(fields * (error @ courses.T), axis=0)
    powers = np.sum(fields**2, axis=0) * np.sum(courses**2, axis=1)
    ica.exclude = np.flatnonzero(2 * overlaps > powers).tolist()
    return ica.apply(raw).get_data(), seconds


def run_case(array, subject, seed):
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    visit = make_visit(array, *SUBJECTS[subject](array), seed=seed)
    results = [by_expert(visit)]
    for arguments in ({}, {"shrinkage": 1}):
        start = time.perf_counter()
        clean = ms.maxwell_filter_extended(visit.raw, method="auto", **arguments)
        results.append((clean.get_data(), time.perf_counter() - start))
    return [
        f"{visit.score(x):.1f} / {visit.response_gain(x):.2f} / {seconds:.0f}"
        for x, seconds in results
    ]


@unless_missing("The comparison with ICA")
def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[501])
    parser.add_argument("--arrays", nargs="+", default=ARRAYS)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    print(f"{'':31}" + "".join(f"{x:>20}" for x in ("expert", "auto", "shrinkage=1")))
    with ProcessPoolExecutor(args.jobs) as pool:
        cases = list(product(args.arrays, SUBJECTS, args.seeds))
        runs = [pool.submit(run_case, *case) for case in cases]
        for (array, subject, seed), run in zip(cases, runs, strict=True):
            row = "".join(f"{x:>20}" for x in run.result())
            print(f"{array:17}{subject:9}{seed:5}{row}", flush=True)


if __name__ == "__main__":
    main()
