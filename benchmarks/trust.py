"""Whether "auto" deletes shallow rhythms, or invents a difference between runs.

A rhythm is lost if it keeps under 0.8 of its size. The halves of a visit differ in
nothing, so a decoder should tell them apart with an accuracy of 0.5.
"""

import argparse
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from itertools import product, repeat

import mne
import numpy as np
from information import hazards_of
from mne.decoding import CSP
from mne.preprocessing import compute_proj_hfc
from real_data import unless_missing
from scoreboard.hazards import INNER, make_visit
from scoreboard.rates import at_rate
from scoreboard.scenarios import ARRAYS, SFREQ
from scoreboard.trust import decode, make_shallow
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline

import mne_mssss as ms

PEERS = {
    "teSSS": {"method": "esss", "st_duration": 10.0, "bad_condition": "ignore"},
    "AMM": {"method": "amm", "st_duration": 10.0},
}


def shallow(array, seed, rate):
    """Return the gains on three rhythms, and whether the call gave any warning."""
    mne.set_log_level("error")
    visit, fields = make_shallow(array, seed)
    with warnings.catch_warnings(record=True, action="always") as said:
        op = ms.fit_maxwell_operator(
            at_rate(visit.raw, rate), method="auto", verbose="warning"
        )
    got, want = visit.weights * (op.matrix @ fields), visit.weights * fields
    return np.sum(got * want, 0) / np.sum(want**2, 0), bool(said)


def beta_epochs(raw):
    data = mne.filter.filter_data(raw.get_data(), SFREQ, 13, 30, method="iir")
    units = np.where(np.array(raw.get_channel_types()) == "mag", 1e13, 1e11)
    data = units[:, np.newaxis] * data[:, INNER]
    return data.reshape(len(data), -1, int(SFREQ)).swapaxes(0, 1)


def decode_by_csp(runs):
    """Return the accuracy of a decoder that reads the whole covariance."""
    epochs = [beta_epochs(run) for run in runs]
    labels, epochs = np.repeat([0, 1], len(epochs[0])), np.vstack(epochs)
    decoder = make_pipeline(CSP(reg=1e-6, rank="full"), LinearDiscriminantAnalysis())
    return cross_val_score(decoder, epochs, labels, cv=StratifiedKFold(4)).mean()


def filtered_halves(runs, room):
    def apart(**arguments):
        return [ms.maxwell_filter_extended(run, **arguments) for run in runs]

    yield "auto, together", ms.maxwell_filter_runs(runs, method="auto")
    pairs = apart(method="auto", return_operator=True)
    yield "auto, of the first half", [pairs[0][0], pairs[0][1].apply(runs[1])]
    yield "auto, apart", [clean for clean, _ in pairs]
    yield "shrinkage=1, apart", apart(method="auto", shrinkage=1)
    yield "foster, apart", apart(method="foster", bad_condition="ignore")
    yield "teSSS", apart(**PEERS["teSSS"], empty_room=room)
    yield "AMM", apart(**PEERS["AMM"])
    hfc = compute_proj_hfc(runs[0].info, 2)
    yield "HFC", [run.copy().add_proj(hfc).apply_proj() for run in runs]


def halves(array, seed, rate):
    """Return, for each way of filtering, the accuracies of the two decoders."""
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    visit = make_visit(array, "body", seed=seed, duration=120)
    raw, room = (at_rate(x, rate) for x in (visit.raw, visit.empty_room))
    runs = [mne.io.RawArray(x, raw.info) for x in np.split(raw.get_data(), 2, axis=1)]
    found = {}
    for name, cleans in filtered_halves(runs, room):
        cleans = [at_rate(clean, SFREQ) for clean in cleans]
        found[name] = decode(cleans), decode_by_csp(cleans)
    return found


def groups(array, seed, rate):
    """Return a restless subject's response and beta power, over those when calm."""
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    found = defaultdict(list)
    for subject in ("restless", "calm"):
        visit = make_visit(array, *hazards_of(array, subject), seed=seed)
        raw, room = (at_rate(x, rate) for x in (visit.raw, visit.empty_room))
        for name, arguments in ({"auto": {"method": "auto"}} | PEERS).items():
            more = {"empty_room": room} if name == "teSSS" else {}
            clean, op = ms.maxwell_filter_extended(
                raw, return_operator=True, **arguments, **more
            )
            got, want = (
                visit.weights * x for x in (op.apply(visit.brain), visit.brain)
            )
            power = beta_epochs(at_rate(clean, SFREQ)).var()
            found[name].append((np.sum(got * want) / np.sum(want**2), power))
    return {name: np.divide(*pair) for name, pair in found.items()}


def print_means(title, results):
    print(f"{title}: mean (least to most) of {len(results)} visits")
    for name in results[0]:
        columns = np.transpose([result[name] for result in results])
        cells = (f"{x.mean():.2f} ({x.min():.2f} to {x.max():.2f})" for x in columns)
        print(f"  {name:25}{'   '.join(cells)}", flush=True)


@unless_missing("The trust in auto")
def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shallow", type=int, nargs=2, default=[300, 350])
    parser.add_argument("--visits", type=int, nargs=2, default=[300, 302])
    parser.add_argument("--arrays", nargs="+", default=ARRAYS)
    parser.add_argument("--rate", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    with ProcessPoolExecutor(args.jobs) as pool:
        for array in args.arrays if range(*args.shallow) else ():
            # Only radial sensors find this hard, so the others get a fifth.
            seeds = range(*args.shallow, 1 if array == "fieldline_beta2" else 5)
            results = pool.map(shallow, repeat(array), seeds, repeat(args.rate))
            gains, warned = map(np.array, zip(*results, strict=True))
            lost = gains < 0.8
            print(
                f"{array:17}{lost.sum()} of {lost.size} rhythms lost, "
                f"{lost[~warned].sum()} unwarned; gain {np.median(gains):.2f}, least "
                f"{gains.min():.2f}; {np.sum(warned & ~lost.any(axis=1))} of "
                f"{len(warned)} visits warn with nothing lost",
                flush=True,
            )
        cases = list(product(args.arrays, range(*args.visits), [args.rate]))
        for title, measure in (
            ("Halves, decoded by channel power and by CSP", halves),
            ("Restless over calm, in brain signal and in beta power", groups),
        ):
            if runs := [pool.submit(measure, *case) for case in cases]:
                print_means(title, [run.result() for run in runs])


if __name__ == "__main__":
    main()
