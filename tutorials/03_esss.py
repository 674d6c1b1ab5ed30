"""
eSSS: learning the room
=======================

SSS shields only as well as the sensors are calibrated. eSSS adds the patterns of
an empty-room recording to the external basis, errors and all.
"""

import mne
import numpy as np

import mne_mssss as ms

mne.set_log_level("warning")
info = ms.simulation.make_opm_array()
simulation = ms.simulation.simulate_recording(info, interference=500e-12)
raw, room = simulation.raw, simulation.empty_room

sss = ms.maxwell_filter_extended(raw)
esss = ms.maxwell_filter_extended(raw, method="esss", empty_room=room)
print(f"SSS: {simulation.score(sss):.1f} dB, eSSS: {simulation.score(esss):.1f} dB")

# %%
# A narrow-band artefact can be too weak to be among the room's main components.
# Here something on the helmet vibrates at 17.8 Hz, and we take five components.
# ``room_bands`` adds components from that band (eSSS′).

field = ms.simulation.magnetic_dipole_fields(info, [0.05, 0.04, 0.16], [1, 0, 0])
for recording in (raw, room):
    hum = np.sin(2 * np.pi * 17.8 * recording.times)
    recording[:] = recording.get_data() + 2e-12 * field / np.abs(field).max() * hum

options = {"method": "esss", "empty_room": room, "n_room_components": 5}
plain = ms.maxwell_filter_extended(raw, **options)
tuned = ms.maxwell_filter_extended(raw, **options, room_bands=[(16.8, 18.8)])
figure = ms.viz.plot_spectra(plain, tuned)
