"""
Real recordings
===============

An empty room and a human auditory response, both from Neuromag systems. The files
are the MNE-Python contributors' test data. They are downloaded once (4 MB), unless
``MNE_MSSSS_DATA`` names a folder with a copy.
"""

import mne

import mne_mssss as ms
from mne_mssss.datasets import fetch

mne.set_log_level("error")
room = mne.io.read_raw_fif(fetch("neuromag/141027_cropped_90Hz_raw.fif"))

# %%
# An empty room has no head, so the filter works in the device frame.

clean = ms.maxwell_filter_extended(room, calibration=fetch("neuromag/141027.dat"))
figure = ms.viz.plot_spectra(room, clean)

# %%
# Evoked data are filtered as they are. Read them without projectors. This average
# has only three trials, and too few samples for ``"auto"`` to learn much from; with
# continuous data at hand, filter those.

evoked = mne.read_evokeds(fetch("neuromag/test-ave.fif.gz"), 0, proj=False).pick("meg")
evoked.info["bads"] = ["MEG 2443"]
clean = ms.maxwell_filter_extended(
    evoked,
    method="auto",
    calibration=fetch("neuromag/sss_cal_mgh.dat"),
    cross_talk=fetch("neuromag/ct_sparse_mgh.fif"),
)
figure = evoked.apply_baseline((None, 0)).plot(window_title="before", proj=False)
figure = clean.apply_baseline((None, 0)).plot(window_title="after")
