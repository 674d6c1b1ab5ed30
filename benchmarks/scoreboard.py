"""Every method on the scoreboard's recordings, whose answer is known.

Each figure is brain signal over error in dB. The scoreboard, with its real arrays
and head, is a separate folder: see the manual's page of figures.
"""

import argparse
import sys
import warnings
from pathlib import Path

import mne
import numpy as np

import mne_mssss as ms

PLAIN = ["msss", "spheroidal", "iterative", "foster"]
FOLDER = Path(__file__).resolve().parents[2] / "shared" / "scoreboard"


def run_case(score, case, methods):
    """Return the score and the change to unseen dipoles, by method."""
    outputs = {"limit": lambda: case.oracle @ case.raw.get_data()}
    for name in [*score.PEERS, *methods]:
        if case.empty_room is None and name.endswith(("ssp", "esss", "+room")):
            continue
        if name in score.PEERS:
            outputs[name] = lambda name=name: score.PEERS[name](case)
        else:
            outputs[name] = lambda name=name: score.run_method(case, name)
    results = {}
    for name, compute in outputs.items():
        cleaned = compute()
        probed = name == "limit" or name.startswith("auto")
        results[name] = case.score(cleaned), case.probe_error(cleaned) if probed else 0
    return results


def bad_channel_counts(scenarios, case, array, seed):
    """Return the noisy channels found and missed, and the false alarms."""
    room = scenarios.ROOMS["faulty"]
    # Without the faults the same seed gives the same sensors, so their noise ratio
    # tells which channels are the faulty ones.
    sound = scenarios.Room(0.0, room.miscalibration, 0, 0.0)
    faulty = scenarios.Room(0.0, room.miscalibration, room.n_noisy, 0.0)
    levels = [
        scenarios.make_scenario(array, x, seed, 4.0).empty_room.get_data().std(axis=1)
        for x in (faulty, sound)
    ]
    truth = set(np.array(case.raw.ch_names)[levels[0] > 5 * levels[1]])
    noisy, flat = ms.find_bad_channels(case.raw)
    found = set(noisy + flat)
    return len(found & truth), len(truth - found), len(found - truth)


def summarise(cells, methods):
    simulated = {key: x for key, x in cells.items() if key[1] != "recorded"}

    def worst(first, second, rooms, column=0):
        gaps = [
            (x[first][column] - x[second][column], key)
            for key, x in simulated.items()
            if key[1] in rooms
        ]
        return "{:5.2f} {}".format(*max(gaps)) if gaps else "-"

    usual, rooms = ("quiet", "urban", "faulty"), ("quiet", "urban", "faulty", "seizure")
    for name in methods:
        if name.startswith("auto"):
            print(f"{name}: under the limit by at most", worst("limit", name, usual))
            print(
                f"{name}: with a seizure by at most", worst("limit", name, ["seizure"])
            )
            print(f"{name}: change beyond the limit's", worst(name, "limit", rooms, 1))
        else:
            peer = "mne esss" if name == "esss+room" else "mne sss"
            print(f"{name}: under {peer} by at most", worst(peer, name, rooms))
    for key, x in cells.items():
        if key[1] == "recorded" and "auto" in x:
            best = max(value[0] for name, value in x.items() if name.startswith("mne"))
            print(f"auto: above MNE's best by {x['auto'][0] - best:.1f}", key)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    everything = [*PLAIN, "esss+room", "auto", "auto+room"]
    parser.add_argument("--methods", nargs="*", default=everything)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--folder", type=Path, default=FOLDER)
    args = parser.parse_args()
    sys.path.insert(0, str(args.folder))
    import scenarios
    import score

    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    columns = ["limit", *score.PEERS, *args.methods]
    print(f"{'':28}" + "".join(f"{name:>11}" for name in columns))
    cells, counts = {}, []
    rows = [(array, room) for array in scenarios.ARRAYS for room in scenarios.ROOMS]
    for seed in args.seeds:
        for array, room in rows + [(name, "recorded") for name in scenarios.RECORDED]:
            if room == "recorded":
                case = scenarios.make_recorded(array, seed)
            else:
                case = scenarios.make_scenario(array, room, seed)
            if room == "faulty":
                counts.append(bad_channel_counts(scenarios, case, array, seed))
            cell = cells[array, room, seed] = run_case(score, case, args.methods)
            figures = (f"{cell[x][0]:.1f}" if x in cell else "-" for x in columns)
            print(
                f"{array:17}{room:9}{seed:2}" + "".join(f"{x:>11}" for x in figures),
                flush=True,
            )
    summarise(cells, args.methods)
    found, missed, _ = np.sum(counts, axis=0)
    print(
        f"find_bad_channels: {found} of {found + missed} noisy channels, with at most "
        f"{np.max(counts, axis=0)[2]} false alarms on an array"
    )


if __name__ == "__main__":
    main()
