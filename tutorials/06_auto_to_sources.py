"""
From "auto" to a source estimate
================================

``method="auto"`` shrinks weak field patterns. Giving the forward model the same
filter keeps the source estimate unbiased.
"""

import mne
import numpy as np

import mne_mssss as ms

mne.set_log_level("error")
info = ms.simulation.make_opm_array()
simulation = ms.simulation.simulate_recording(info, duration=60)
raw = simulation.raw

centre = mne.bem.fit_sphere_to_headshape(info, units="m")[1]
position = centre + np.array([0.045, 0.0, 0.03])
field = ms.simulation.current_dipole_fields(info, position, [0, 40e-9, 0], centre)
response = np.exp(-(((raw.times % 1 - 0.6) / 0.025) ** 2))
raw[:] = raw.get_data() + field * response
events = mne.make_fixed_length_events(raw, start=0.5)

# %%
# The operator says what it found.

clean, op = ms.maxwell_filter_extended(raw, method="auto", return_operator=True)
print(op.findings.kinds, np.round(1e12 * op.findings.strengths, 2), "pT")
figure = ms.viz.plot_gain_by_depth(op, raw.info)

# %%
# From here on it is plain MNE, apart from ``op.apply(forward)``. The rank is in the
# data's header. For an empty-room covariance, use ``op.apply(empty_room)``.

epochs = mne.Epochs(clean, events, tmin=-0.3, tmax=0.3, preload=True)
noise = mne.compute_covariance(epochs, tmax=0, rank="info")
evoked = epochs.average().crop(0.1, 0.1)

sources = mne.setup_volume_source_space(pos=7.0, sphere=(*centre, 0.075))
forward = mne.make_forward_solution(
    info, None, sources, mne.make_sphere_model(centre, None)
)
forward = op.apply(forward)

inverse = mne.minimum_norm.make_inverse_operator(
    evoked.info, forward, noise, rank="info"
)
estimate = mne.minimum_norm.apply_inverse(evoked, inverse, method="sLORETA")
peak = forward["source_rr"][estimate.data.argmax()]
print(f"The peak is {1e3 * np.linalg.norm(peak - position):.0f} mm from the source")
