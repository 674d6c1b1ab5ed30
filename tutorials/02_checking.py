"""
Checking a filter
=================

Filtered data always look better, and they look best of all when the brain signal has
gone too. On a real recording nobody knows the true signal, so how can you tell?

:func:`~mne_mssss.check_filter` adds a signal that *is* known: weak dipoles all over the
brain, each with its own waveform. It runs the whole filter with and without them, and
measures how much of each is kept. It also measures how much of the recording's
information is left, and estimates how much noise and interference remain. A filter
has to pass on all three counts.
"""

import matplotlib.pyplot as plt
import mne

import mne_mssss as ms

mne.set_log_level("warning")
simulation = ms.simulation.simulate_recording(
    ms.simulation.make_opm_array("triaxial", 40), 20
)
raw, room = simulation.raw, simulation.empty_room

# %%
# A filter that leaves too much
# -----------------------------
# Plain SSS keeps the brain signal, but on these uncalibrated sensors the room leaks
# through. Each reason for failing comes with a remedy.

verdict = ms.check_filter(raw, method="sss")
print(f"kept {verdict.kept:.2f}, remainder {verdict.remainder:.2f}", verdict.reasons)

# %%
# A filter that takes too much
# ----------------------------
# An empty-room recording cures that. Now suppose that we also add tSSS, with very short
# windows in the hope of following fast artefacts. tSSS removes waveforms that occur
# both inside the sensor array and outside the model. In a window with fewer samples
# than there are channels, most waveforms do so by chance.

arguments = {"method": "esss", "empty_room": room}
verdict = ms.check_filter(raw, **arguments, st_duration=0.25)
print(*verdict.reasons, *verdict.warnings, sep="\n")
figure = verdict.plot()

# %%
# Each bar is the share of the test signal that was kept, and red bars fall short of
# 70 %. The loss is much the same at every depth and in every region, but worst at low
# frequencies. That points to the temporal step. A wrong head position would show as a
# difference between regions instead.
#
# A filter that blurs
# -------------------
# A low order passes most of each dipole's field, and gives clean traces. But what tells
# a source from its neighbour lies in the fine patterns that it drops, and no averaging
# brings those back. The verdict gives the cost in trials.

verdict = ms.check_filter(raw, **arguments, int_order=4)
print(f"kept {verdict.kept:.2f}, detail {verdict.detail:.2f}", verdict.reasons)

# %%
# Choosing between filters
# ------------------------
# :func:`~mne_mssss.compare_methods` checks several at once. Look first at the last
# columns: "brain kept" and "information left" should be near 1, and "noise left" low. A
# high shielding factor alone proves nothing, since lost brain signal raises it too.

print(ms.compare_methods(raw, ["sss", "esss", "auto"], empty_room=room))
plt.show()

# %%
# What can go wrong
# -----------------
# - Only about a minute is checked. A rare artefact can lie outside that sample.
# - "Noise left" is judged against the estimate of ``method="auto"``. A weak artefact
#   that this takes for brain signal is missed. The other two figures do without it.
# - The test sources follow no event, so harm that is time-locked does not show.
#
# For a record of all this, :func:`~mne_mssss.add_to_report` writes the verdict, figures
# and a methods paragraph into an MNE report: see :doc:`/checking`.
#
# References
# ----------
# Taulu S, Hari R (2009), https://doi.org/10.1002/hbm.20627, show how short tSSS windows
# damp a response.
