"""What each part of the model of "auto" earns: the dB lost when it is switched off.

The cases are visits drawn at random, the hazards, real empty rooms with a simulated
brain, shallow rhythms on the radial array, and the package's own simulations on sparser
arrays. All are filtered with shrinkage=1.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from itertools import product
from unittest.mock import patch

import mne
import numpy as np
from real_data import unless_missing
from scoreboard import draws, hazards, scenarios, trust

import mne_mssss as ms
from mne_mssss.auto import classification, localisation, prior, solver

HAZARDS = ("body", "metal", "coils", "stimulator")
_ALL_SHAPES = classification.broad_shapes


def without_shape(name):
    def shapes(*arguments):
        return {k: x for k, x in _ALL_SHAPES(*arguments).items() if k != name}

    return classification, "broad_shapes", shapes


SWITCHES = {
    **{f"{x} class": without_shape(x) for x in ("sensors", "body", "eyes")},
    "localisation": (classification, "LOCATED_SHARES", ()),
    "local error": (localisation, "LOCAL_ERROR", 0.0),
    **{
        f"{x.lower()} penalty": (classification, f"{x}_PENALTY", 0.0)
        for x in ("EMG", "MIXING", "SIZE", "HIGH", "NEAR", "EYE")
    },
}


def make_case(group, *key):
    if group == "draws":
        return draws.make_draw(*key).study.visit
    if group == "hazards":
        return hazards.make_visit(*key[:2], seed=key[2])
    if group == "shallow rhythms":
        return trust.make_shallow("fieldline_beta2", *key)[0]
    if group == "real rooms":
        return scenarios.make_recorded(*key)
    axes, count, hazard, seed = key
    array = ms.simulation.make_opm_array(axes, count)
    calm = ms.simulation.simulate_recording(array, 20, seed=seed)
    return ms.simulation.add_hazards(calm, hazard, seed=seed)


def once(function):
    """Return a function that repeats its first result, to save time on one head."""
    results = []

    def repeated(setup):
        if not results:
            results.append(function(setup))
        return results[0]

    return repeated


def run_case(key):
    """Return, for each of the SWITCHES, the dB lost and the brain signal lost in %."""
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    case, scores = make_case(*key), []
    is_own = key[0] == "sparse arrays"
    brain = case.brain.get_data() if is_own else case.weights * case.brain
    with ExitStack() as stack:
        for name in ("surroundings", "cortex", "volume_currents"):
            stack.enter_context(patch.object(prior, name, once(getattr(prior, name))))
        stack.enter_context(patch.object(solver, "cortical_losses", lambda *_: ()))
        for switch in [
            (classification, "broad_shapes", _ALL_SHAPES),
            *SWITCHES.values(),
        ]:
            with patch.object(*switch):
                clean, op = ms.maxwell_filter_extended(
                    case.raw, method="auto", shrinkage=1, return_operator=True
                )
            output = op.apply(brain) if is_own else case.weights * op.apply(case.brain)
            kept = 100 * np.sum(output * brain) / np.sum(brain**2)
            scores.append((case.score(clean if is_own else clean.get_data()), kept))
    return scores[0] - np.array(scores[1:])


@unless_missing("The ablation")
def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, nargs=2, default=[2000, 2040])
    parser.add_argument("--arrays", nargs="+", default=scenarios.ARRAYS)
    parser.add_argument("--seed", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    arrays = [scenarios.ARRAYS.index(x) for x in args.arrays]
    groups = {
        "draws": [(x,) for x in range(*args.draws) if x % 5 in arrays],
        "hazards": product(args.arrays, HAZARDS, [args.seed]),
        "real rooms": product(scenarios.RECORDED, [args.seed]),
        "shallow rhythms": [(args.seed + x,) for x in range(20)],
        "sparse arrays": [
            (*array, hazard, args.seed + x)
            for array in (("radial", 64), ("dual", 40), ("triaxial", 40))
            for hazard, x in product(("eyes", "muscle", "coils"), range(2))
        ],
    }
    with ProcessPoolExecutor(args.jobs) as pool:
        for group, keys in groups.items():
            losses = np.array(list(pool.map(run_case, [(group, *x) for x in keys])))
            print(f"{len(losses)} {group}: mean, most and least dB; mean %")
            for name, (x, kept) in zip(
                SWITCHES, losses.transpose(1, 2, 0), strict=True
            ):
                figures = x.mean(), x.max(), x.min(), kept.mean()
                print(
                    f"  {name:15}" + "".join(f"{y:7.2f}" for y in figures), flush=True
                )


if __name__ == "__main__":
    main()
