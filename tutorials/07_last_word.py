"""
Having the last word
====================

``method="auto"`` decides for each strong component whether it is brain activity. As
with ICA, you can look at what it decided, and overrule it. And if you know beforehand
of a source that must come through, you can say so.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_mssss as ms

mne.set_log_level("warning")

# %%
# Look
# ----
# Our simulated subject has blinks, a heartbeat, and epileptic spikes behind one eye.

info = ms.simulation.make_opm_array("triaxial", 40)
calm = ms.simulation.simulate_recording(info, duration=20)
raw = ms.simulation.add_hazards(calm, "heart", "eyes", "epileptic spikes").raw
op = ms.fit_maxwell_operator(raw, method="auto")
kinds = [component.kind for component in op.findings.components]
heart, eyes, spikes = (kinds.index(kind) for kind in ("heart", "eyes", "brain"))
figure = ms.viz.plot_components(op, raw, [heart, eyes, spikes])

# %%
# Each row has a component's map, time course and spectrum. Its title gives its number,
# its name, whether it was removed, and how probable it is that this is brain activity.
# The spikes are as brief and as frontal as the blinks, but their field is that of a
# source inside the skull.
#
# Put back, or take out
# ---------------------
# Suppose that the blinks are what you study. ``edit`` returns another operator at once,
# and ``remove=`` would take out a component that was kept.

edited = op.edit(restore=eyes)
channel = np.abs(op.findings.components[eyes].pattern).argmax()
figure, ax = plt.subplots(figsize=(7, 2.5), layout="constrained")
for label, operator in (("blinks put back", edited), ("as fitted", op)):
    trace = operator.apply(raw).get_data(channel)[0]
    ax.plot(raw.times, 1e12 * trace, linewidth=0.5, label=label)
ax.set(xlabel="Time (s)", ylabel="pT", title=raw.ch_names[channel])
ax.legend()
plt.show()

# %%
# ``apply`` includes any tSSS and movement compensation of the first call.
# ``edited.save`` stores the change, and the report's methods paragraph tells of it.
#
# Protect
# -------
# To a few radial sensors a source can look much like the room's field, and the filter
# keeps only part of it, as its warnings say. Name the source as a dipole, such as one
# from ``mne.fit_dipole``, or give its field.

info = ms.simulation.make_opm_array("radial", 64)
raw = ms.simulation.simulate_recording(info, duration=20).raw
op = ms.fit_maxwell_operator(raw, method="auto")
centre = mne.bem.fit_sphere_to_headshape(info, units="m")[1]
position = np.add(centre, [0.04, 0, 0.04])
focus = mne.Dipole([0], [position], [1e-8], [[0, 1, 0]], [100])
field = ms.simulation.current_dipole_fields(info, position, [0, 1, 0], centre)
protected = ms.fit_maxwell_operator(raw, method="auto", protect=focus)
for label, operator in (("as fitted", op), ("protected", protected)):
    gain = np.sum(field * operator.apply(field)) / np.sum(field**2)
    print(f"{label}: gain {gain:.2f}, noise gain {operator.noise_gain:.2f}")

# %%
# What can go wrong
# -----------------
# Whatever has the protected pattern passes, be it the focus or not, and the more it
# resembles the interference, the more sensor noise comes with it. A component that you
# take out removes the part of every brain field that resembles it, so apply the edited
# operator to the forward model too.
