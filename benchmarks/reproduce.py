"""Print our figures beside those of the papers."""

import argparse
import warnings
from pathlib import Path

import mne
from papers import helle, mcpherson, taulu


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    parser.add_argument("--data", type=Path, default=default, help="the public files")
    data = parser.parse_args().data
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    experiments = [helle.shielding, helle.localisation, helle.vibration]
    experiments += [taulu.scalp_artefact, taulu.orthogonality, taulu.window_length]
    experiments += [
        mcpherson.deviated_helmet,
        mcpherson.known_source,
        mcpherson.phantom,
    ]
    with_data = [
        mcpherson.neuromag_bases,
        mcpherson.spheroid_angles,
        mcpherson.coverage,
    ]
    for experiment in experiments + with_data:
        print(f"\n{experiment.__doc__.splitlines()[0]:58}{'ours':>10}  paper")
        if experiment in with_data and not data.is_dir():
            print(f"  not run: {data} is missing")
            continue
        rows = experiment(data) if experiment in with_data else experiment()
        for name, (ours, paper) in rows.items():
            print(f"  {name:56}{ours:10.3g}  {paper}", flush=True)


if __name__ == "__main__":
    main()
