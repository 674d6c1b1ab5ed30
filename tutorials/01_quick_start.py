"""
Quick start
===========

Swap one call in an MNE script, and then let the filter learn from the recording.
The data are simulated, so we know what the brain alone looks like.
"""

import mne

import mne_mssss as ms

mne.set_log_level("warning")
simulation = ms.simulation.simulate_recording(ms.simulation.make_opm_array())
raw = simulation.raw

# %%
# With no ``method``, the result is MNE's. The score is brain signal over error.

theirs = mne.preprocessing.maxwell_filter(raw)
ours = ms.maxwell_filter_extended(raw)
print(f"MNE: {simulation.score(theirs):.1f} dB, ours: {simulation.score(ours):.1f} dB")

# %%
# These sensors are 2 % off their description, which lets interference through SSS.
# ``method="auto"`` learns the interference as the sensors really see it.

clean, op = ms.maxwell_filter_extended(raw, method="auto", return_operator=True)
print(f"auto: {simulation.score(clean):.1f} dB")
print(op)
figure = ms.viz.plot_spectra(raw, clean)

# %%
figure = ms.viz.plot_removed(raw, clean)

# %%
# On your own data the answer is unknown, but the methods can still be compared.

print(ms.compare_methods(raw, empty_room=simulation.empty_room))
