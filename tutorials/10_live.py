"""
Fit on a minute, then clean live
================================

Neurofeedback needs clean data within milliseconds. We fit ``method="auto"`` while the
subject sits down, and then clean the stream in blocks of 40 ms, as they would arrive.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_mssss as ms

mne.set_log_level("warning")

# %%
# Fit
# ---
# Our simulated subject wears 32 triaxial OPMs, blinks and fidgets. The subject should
# behave in this minute as in the experiment, so that the fit sees the usual artefacts.

info = ms.simulation.make_opm_array("triaxial", 32)
calm = ms.simulation.simulate_recording(info, duration=70)
visit = ms.simulation.add_hazards(calm, "heart", "eyes", "movement")
op = ms.fit_maxwell_operator(visit.raw.copy().crop(0, 60), method="auto")

# %%
# A stream with troubles
# ----------------------
# In the next ten seconds one sensor jumps, a telephone at the shoulder sends pulses,
# and then another sensor stops reporting. At the end all are zeroed anew, which gives
# each a step of about a nanotesla.

stream, brain = (x.get_data(tmin=60) for x in (visit.raw, visit.brain))
stream[3, 400:] += 20e-12
cable = ms.simulation.magnetic_dipole_fields(info, [0.22, 0.05, -0.1], [1, 1, 0])
pulses = np.arange(500) % 50 < 10
stream[:, 1000:1500] += 200e-12 * cable / np.abs(cable).max() * pulses
stream[40, 1750:] = np.nan
stream[:, 2100:] += np.random.default_rng(0).normal(0, 1e-9, (len(stream), 1))

# %%
# Clean it
# --------
# The filter remembers the stream, so it gets each block once, in order. It warns of the
# sensor that stopped, and carries on.

live, parts, flags = op.online(visit.raw.info), [], []
for block in np.split(stream, 250, axis=1):
    parts.append(live.apply(block))
    flags.append(live.in_artefact)
print(f"delay {live.delay} s, faulty now: {live.faulty_channels}")

# %%
# Two flags tell an experiment what to trust:
#
# - ``live.in_artefact`` is True if any of the latest block is spoilt: during the pulses
#   and the zeroing, and until the output has settled. Hold back the feedback then.
# - ``live.faulty_channels`` names the sensors that are predicted from the others. A few
#   of them do little harm.
#
# The operator's matrix alone lets the jump and the pulses through, and turns the
# missing values into NaN on every channel. The shading marks ``in_artefact``.

times = np.arange(stream.shape[1]) / info["sfreq"]
figure, axes = plt.subplots(2, sharex=True, figsize=(7, 4), layout="constrained")
outputs = {"The matrix alone": op.matrix @ stream, "Live": np.hstack(parts)}
for ax, (title, output) in zip(axes, outputs.items(), strict=True):
    ax.plot(times, 1e12 * (output[3] - output[3, :250].mean()), lw=0.5, label="output")
    ax.plot(times, 1e12 * brain[3], lw=0.5, label="brain")
    ax.set(title=title, ylabel="pT")
shaded = {"transform": axes[1].get_xaxis_transform(), "alpha": 0.2, "color": "grey"}
axes[1].fill_between(times, 0, 1, where=np.repeat(flags, 10), **shaded)
axes[1].set(xlabel="Time (s)")
axes[0].legend()
plt.show()

# %%
# With a real stream, pass ``live.callback`` to mne-lsl: see :doc:`../live`.
