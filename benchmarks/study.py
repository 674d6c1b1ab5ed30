"""A study with known troubles: each run's status, the walking subject, and the time."""

import argparse
import shutil
import tempfile
import time
import warnings
from pathlib import Path

import mne
from real_data import unless_missing
from scoreboard.dataset import make_dataset
from wearable_session import HEAD_FREQUENCIES

import mne_mssss as ms

ARRAYS = ("fil_dual_axis", "fieldline_beta2", "cerca_adult_L")
DRIVE = {"drive": "drive", "trigger": "trigger"}


def session(root):
    tasks = {"calibration_task": "calibration", "head_task": "hpi"}
    own = {"frequencies": HEAD_FREQUENCIES, "motion_trigger": "sync"}
    return tasks | own | DRIVE | {"coils": root / "sourcedata/coils.tsv"}


def by_hand(root, label):
    """Return the walking subject's runs, by the calls that the manual shows."""

    def read(name):
        return mne.io.read_raw(
            root / f"sub-{label}/meg/sub-{label}_task-{name}_meg.fif"
        )

    table = ms.calibrate_sensors(read("calibration"), session(root)["coils"], **DRIVE)
    head = ms.locate_head(read("hpi"), frequencies=HEAD_FREQUENCIES, calibration=table)
    runs, files = (
        [read(f"vis_run-{k}") for k in (1, 2)],
        root.glob("*/motion/*_motion.tsv"),
    )
    motion = [
        ms.read_motion_capture(file, raw, trigger="sync")
        for file, raw in zip(sorted(files), runs, strict=True)
    ]
    room = next(root.glob(f"sub-emptyroom/ses-*{int(label) + 1:02}/meg/*.fif"))
    own = {"calibration": table, "dev_head_t": head.dev_head_t, "empty_room": room}
    return ms.maxwell_filter_runs(runs, method="auto", motion=motion, **own)


def timed(root, out, **arguments):
    start = time.perf_counter()
    rows = ms.filter_study(root, out, **session(root), **arguments)
    return rows, time.perf_counter() - start


@unless_missing("The study")
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arrays", nargs="+", default=ARRAYS)
    parser.add_argument("--seed", type=int, default=9)
    parser.add_argument("--jobs", type=int, nargs="+", default=[1])
    args = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    for array in args.arrays:
        with tempfile.TemporaryDirectory() as folder:
            root, out = Path(folder, "bids"), Path(folder, "out")
            subjects = make_dataset(root, array=array, seed=args.seed)
            for n_jobs in args.jobs:
                shutil.rmtree(out, ignore_errors=True)
                rows, seconds = timed(root, out, n_jobs=n_jobs)
                print(f"{array}, {n_jobs} jobs: {seconds:.0f} s")
            print(f"With nothing to do: {timed(root, out)[1]:.2f} s")
            for row in rows:
                kind = subjects[row["participant_id"][4:]].kind
                print(f"  {kind:10}{row['status']:7}{row['reasons'][:110]}")
            outputs = map(mne.io.read_raw, sorted(out.glob("sub-02/meg/*vis*_meg.fif")))
            for name, cleans in (("study", outputs), ("hand", by_hand(root, "02"))):
                scores = [subjects["02"].score(k, x) for k, x in enumerate(cleans, 1)]
                print(f"  Walking, by {name}: {scores[0]:.2f} and {scores[1]:.2f} dB")


if __name__ == "__main__":
    main()
