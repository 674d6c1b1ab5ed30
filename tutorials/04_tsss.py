"""
tSSS for nearby artefacts
=========================

A magnet in the mouth is neither inside nor outside. It shows in both the internal
signal and the residual, and tSSS removes the time courses that those two share.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_mssss as ms

mne.set_log_level("warning")
info = ms.simulation.make_squid_array()
simulation = ms.simulation.simulate_recording(
    info, interference=1e-12, noise_density=3.5e-15, calibration_error=0.003
)
raw = simulation.raw
field = ms.simulation.magnetic_dipole_fields(info, [0.02, 0.08, -0.03], [0, 1, 1])
chewing = np.sin(2 * np.pi * 1.5 * raw.times) ** 3
raw[:] = raw.get_data() + 5e-10 * field / np.abs(field).max() * chewing

# %%
# ``st_duration`` works with every method. Windows should be long: a short one
# removes brain signal that resembles the artefact by chance.

figure, axes = plt.subplots(2, sharex=True, sharey=True, layout="constrained")
channel = int(np.abs(field).argmax())
for ax, duration in zip(axes, (None, 10), strict=True):
    clean = ms.maxwell_filter_extended(raw, st_duration=duration)
    ax.plot(raw.times[:750], 1e13 * clean.get_data()[channel, :750])
    ax.set(
        ylabel="fT/cm",
        title=f"st_duration={duration}: {simulation.score(clean):.1f} dB",
    )
ax.set_xlabel("Time (s)")
plt.show()
