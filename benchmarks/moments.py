"""The moments that mne.fit_dipole finds on a poorly calibrated triaxial array.

Its gains are off by 3 %, its axes by 3 degrees and its positions by 2 mm. The subject
has a heartbeat, blinks and jaw muscles, and fidgets. Each source is a response of
50 nAm, averaged over 40 trials.
"""

import argparse
import warnings
from collections import defaultdict
from unittest.mock import patch

import mne
import numpy as np
from localisation import MOMENT, flows, head_of, true_sources
from real_data import unless_missing
from scoreboard import scenarios
from scoreboard.hazards import INNER, in_band, make_visit

ARRAY, ERRORS = "cerca_adult_L", np.array([0.03, np.radians(3), 0.002])
N_SOURCES, N_TRIALS, SIZE = 24, 40, 50e-9


def fitted(clean, fields):
    """Return the dipoles that MNE fits to some fields, among a recording's noise."""
    _, trans, bem, _ = head_of(ARRAY)
    data = in_band(clean.get_data())[:, INNER]
    cov = mne.compute_raw_covariance(mne.io.RawArray(data, clean.info))
    trials = np.array_split(data, N_TRIALS, axis=1)
    noise = np.mean([x[:, ::10][:, : fields.shape[1]] for x in trials], axis=0)
    evoked = mne.EvokedArray(fields + noise, clean.info, nave=N_TRIALS)
    return mne.fit_dipole(evoked, cov, bem, trans, rank="info")[0]


def measure(seed, errors):
    """Yield each filter's name, its dipoles' moments over the truth, and errors."""
    usual = scenarios._miscalibrate
    with patch.object(scenarios, "_miscalibrate", lambda i, _, r: usual(i, errors, r)):
        visit = make_visit(ARRAY, "body", "seated", seed=seed)
        positions, fields = true_sources(ARRAY, seed, N_SOURCES)
    for name, clean, matrix, _ in flows(visit, None, [1000], corrected=False):
        dipoles = fitted(clean, SIZE / MOMENT * matrix @ fields)
        distances = 1e3 * np.linalg.norm(dipoles.pos - positions, axis=1)
        yield name, np.c_[dipoles.amplitude / SIZE, distances]


@unless_missing("The dipoles' moments")
def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[301, 302])
    parser.add_argument("--errors", type=float, default=1, help="times those above")
    args = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    found = defaultdict(list)
    for seed in args.seeds:
        for name, rows in measure(seed, args.errors * ERRORS):
            found[name].append(rows)
    print("The median moment over the truth, and the median error in mm")
    for name, rows in found.items():
        size, distance = np.median(np.vstack(rows), axis=0)
        print(f"  {name:16}{size:6.2f}{distance:6.1f}")


if __name__ == "__main__":
    main()
