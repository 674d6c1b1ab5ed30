"""
Foster's inverse and noise covariances
======================================

Least squares trusts every channel alike, and spreads a noisy one over the others.
Foster's inverse weighs channels by their noise, and shrinks what is mostly noise.
"""

import mne
import numpy as np

import mne_mssss as ms

mne.set_log_level("warning")
info = ms.simulation.make_opm_array()
simulation = ms.simulation.simulate_recording(info, interference=1e-12)
raw, room = simulation.raw, simulation.empty_room
rng = np.random.default_rng(0)
for recording in (raw, room):
    recording[:4] = recording.get_data()[:4] + rng.normal(0, 2e-12, (4, raw.n_times))

# %%
# The noise can come from the recording itself, as what no other channel predicts
# (OTP or SNS), or from an empty room.

for name, options in {
    "SSS": {},
    "Foster, OTP": {"method": "foster"},
    "Foster, SNS, diagonal": {
        "method": "foster",
        "noise_cov": "sns",
        "noise_diag": True,
    },
    "Foster, empty room": {"method": "foster", "empty_room": room},
}.items():
    clean = ms.maxwell_filter_extended(raw, **options)
    print(f"{name:24}{simulation.score(clean):6.1f} dB")
figure = ms.viz.plot_channel_noise(raw, clean)

# %%
# The covariance must hold noise alone. That of the recording itself would halve
# the brain's signal, and gets a warning. The estimate is available on its own, and
# so is a search for bad channels.

cov = ms.compute_sensor_noise_cov(raw, method="otp", diag=True)
print("rms noise (fT):", np.round(1e15 * np.sqrt(cov.data[:8])))
print("noisy, flat:", ms.find_bad_channels(raw))
