"""
A real subject
==============

Simulations show what a filter can do, but only real data have real surprises. These are
responses of MNE's sample subject to a tone, recorded on a Neuromag system. They are the
MNE-Python contributors' test data, and are downloaded once (4 MB) unless
``MNE_MSSSS_DATA`` names a folder with a copy.

The average has just three trials, so it is noisy, and gives a filter that learns from
the data little to go on. With continuous data at hand, always filter those.
"""

import matplotlib.pyplot as plt
import mne

import mne_mssss as ms
from mne_mssss.datasets import fetch

mne.set_log_level("warning")

# %%
# Read without projectors
# -----------------------
# MNE applies a file's projectors when it reads an average. They bend the fields away
# from Maxwell's equations, so the filter would refuse such data. Pass ``proj=False``.
#
# A Neuromag site has two files that describe its sensors more exactly: the fine
# calibration and the cross-talk. Use them with every method.

evoked = mne.read_evokeds(fetch("neuromag/test-ave.fif.gz"), 0, proj=False).pick("meg")
evoked.info["bads"] = ["MEG 2443"]
site = {
    "calibration": fetch("neuromag/sss_cal_mgh.dat"),
    "cross_talk": fetch("neuromag/ct_sparse_mgh.fif"),
}
results = {
    "as recorded": evoked,
    "SSS": ms.maxwell_filter_extended(evoked, **site),
    "auto": ms.maxwell_filter_extended(evoked, method="auto", **site),
}

# %%
# The warning is right: there are few samples. The magnetometers show the difference
# best. As recorded, they swing together with the room. After either filter, the
# largest deflection is near 100 ms: the N100m.

figure, axes = plt.subplots(3, sharex=True, figsize=(7, 7), layout="constrained")
for ax, (name, result) in zip(axes, results.items(), strict=True):
    result.apply_baseline((None, 0))
    ax.plot(1e3 * result.times, 1e15 * result.get_data("mag").T, "k", lw=0.3)
    ax.set(title=name, ylabel="fT")
ax.set_xlabel("Time (ms)")
plt.show()

# %%
# An auditory response comes from both temporal lobes. Look for a pair of poles on each
# side of the head, and for the same picture after both filters. If two filters that
# work so differently agree, neither is likely to have made it up.

for name in ("SSS", "auto"):
    figure = results[name].plot_topomap(
        0.095, show=False, ch_type="mag", average=0.03, size=2, time_format=""
    )
    figure.axes[0].set_title(f"{name}, 80 to 110 ms")
plt.show()

# %%
# What can go wrong
# -----------------
# Calibration files of another site have the same channel names, so nothing can tell
# that they are wrong. And data that MaxFilter has processed cannot be filtered again:
# start from the original file.
#
# References
# ----------
# Gramfort A et al. (2013), https://doi.org/10.3389/fnins.2013.00267, describe the data.
