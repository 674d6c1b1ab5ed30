"""Print our figures beside those of the papers."""

import warnings

import mne
from papers import helle, mcpherson, taulu
from real_data import DATA, unless_missing


def main():
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    experiments = [helle.shielding, helle.localisation, helle.vibration]
    experiments += [taulu.scalp_artefact, taulu.orthogonality, taulu.window_length]
    experiments += [
        mcpherson.deviated_helmet,
        mcpherson.deviated_bases,
        mcpherson.known_source,
        mcpherson.phantom,
    ]
    with_data = [
        mcpherson.neuromag_bases,
        mcpherson.neuromag_angles,
        mcpherson.spheroid_angles,
        mcpherson.coverage,
    ]
    for experiment in experiments + with_data:
        print(f"\n{experiment.__doc__.splitlines()[0]:58}{'ours':>10}  paper")
        with unless_missing("  " + experiment.__name__):
            rows = experiment(DATA) if experiment in with_data else experiment()
            for name, (ours, paper) in rows.items():
                print(f"  {name:56}{ours:10.3g}  {paper}", flush=True)


if __name__ == "__main__":
    main()
