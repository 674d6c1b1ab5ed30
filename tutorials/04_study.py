"""
A study of several runs
=======================

A visit has several runs. Between them the head settles in a new position, and other
channels go bad. Each run filtered on its own then ends up with its own set of field
patterns. Joined, the runs have more dimensions than their header says, so MNE discards
some real ones, and beamformers can miss by centimetres.

:func:`~mne_mssss.maxwell_filter_runs` fits one filter to all the runs. They come out at
one head position, and in one subspace.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_mssss as ms

mne.set_log_level("warning")

# %%
# Three runs
# ----------
# We cut a simulation into three, give each part its own head position, and spoil
# another channel in each. The search for bad channels runs on every run, since a
# channel can fail at any time.

info = ms.simulation.make_opm_array("triaxial", 30)
simulation = ms.simulation.simulate_recording(info, duration=45)
rng, runs = np.random.default_rng(0), []
for index, samples in enumerate(np.split(simulation.raw.get_data(), 3, axis=1)):
    samples[20 * index] += rng.normal(0, 5e-12, samples.shape[1])
    run = mne.io.RawArray(samples, info.copy())
    run.info["dev_head_t"]["trans"][0, 3] += 0.002 * index
    noisy, flat = ms.find_bad_channels_maxwell(run)
    run.info["bads"] += noisy + flat
    runs.append(run)
print([run.info["bads"] for run in runs])

# %%
# One by one, and together
# ------------------------
# The empty room informs the fit. It also comes back filtered like the runs, as a noise
# covariance needs.

apart = [ms.maxwell_filter_extended(run, method="auto") for run in runs]
together, clean_room = ms.maxwell_filter_runs(
    runs, method="auto", empty_room=simulation.empty_room, return_empty_room=True
)
joined = mne.concatenate_raws(together)
noise_cov = mne.compute_raw_covariance(clean_room, rank="info")

# %%
# The singular values of the joined data show their rank. Filtered together, they drop
# by many orders of magnitude just where the header says, at the dashed line. Filtered
# one by one, each at its own head position, they run on well past it.

figure, ax = plt.subplots(layout="constrained")
for label, data in (
    ("one by one", np.hstack([run.get_data() for run in apart])),
    ("together", joined.get_data()),
):
    values = np.linalg.svd(data, compute_uv=False)
    ax.semilogy(np.arange(1, len(values) + 1), values / values[0], ".", label=label)
ax.axvline(mne.compute_rank(joined, rank="info")["mag"] + 0.5, color="k", ls="--")
ax.set(xlabel="Component", ylabel="Relative singular value")
ax.legend()
plt.show()

# %%
# From files, and in a pipeline
# -----------------------------
# The command line does the same, and writes a table with each run's verdict:
#
# .. code-block:: console
#
#    mne-mssss filter run*_raw.fif cleaned/ --together --method auto --auto-bad --check
#
# In MNE-BIDS-Pipeline it takes three lines of the config file: see :doc:`/pipeline`.
#
# What can go wrong
# -----------------
# - A channel that is bad in one run is reconstructed in all. If one run has very many,
#   leave that run out.
# - Runs of different days, or with the sensors moved on the helmet, need their own
#   filters.
# - Moving a head by more than about 25 mm adds noise, and gets a warning.
#
# References
# ----------
# Westner BU et al. (2022), https://doi.org/10.1016/j.neuroimage.2021.118789, explain
# why beamformers need the right rank.
