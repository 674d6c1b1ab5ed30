"""
From BIDS to the subjects to exclude
====================================

:func:`~mne_mssss.filter_study` filters every visit of a BIDS data set, and judges each
run. On the command line it is ``mne-mssss study BIDS OUT``.
"""

import tempfile
from pathlib import Path

import mne
import mne_bids

import mne_mssss as ms

mne.set_log_level("error")

# %%
# A small study
# -------------
# We write two simulated subjects. In the second, a third of the sensors are dead.

folder = tempfile.TemporaryDirectory()
root, out = Path(folder.name, "bids"), Path(folder.name, "bids/derivatives/sss")
info = ms.simulation.make_opm_array("triaxial", 24)
for number in (1, 2):
    raw = ms.simulation.simulate_recording(info, duration=20, seed=number).raw
    if number == 2:
        raw[:24] = 0.0
    path = mne_bids.BIDSPath(f"{number:02}", task="rest", root=root)
    mne_bids.write_raw_bids(raw, path, allow_preload=True, format="FIF")

# %%
# Filter it
# ---------
# The rows are those of ``quality.tsv``. ``report.html`` shows the same in a browser,
# with a link to each run's own report. Called again, the function would find nothing
# to do.

rows = ms.filter_study(root, out)
for row in rows:
    print(row["participant_id"], row["status"], row["reasons"][:120], sep=" | ")

# %%
# Decide
# ------
# A run to review is not yet one to exclude: a wrong head position can be corrected,
# and a component can be put back. Choose your criteria before you look at the results
# of the experiment, and apply them to the table's figures.

excluded = {
    row["participant_id"]
    for row in rows
    if row["status"] == "failed" or row["bad_channels_percent"] > 20
}
print("Excluded:", *sorted(excluded))

# %%
# The methods paragraph for the whole study is written as text too.

print((out / "methods.txt").read_text("utf-8").splitlines()[0])
folder.cleanup()
