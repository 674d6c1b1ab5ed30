"""
A wearable session, from the calibration run to a source
========================================================

Three things decide how good a wearable recording gets, before any filter: knowing the
sensors, knowing where the head is among them, and knowing how they moved. We simulate
the three measurements that tell these, and take them to a fitted dipole.
:doc:`/wearable` has the details.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

import mne_mssss as ms

mne.set_log_level("warning")
rng = np.random.default_rng(0)

# %%
# The array
# ---------
# The true sensors are 40 dual-axis ones. The header has them 3 mm off, knows nothing of
# their gains, and has no head position. With your own data, skip the lines that
# simulate.

true = ms.simulation.make_opm_array("dual", 40)
header, gains = true.copy(), rng.normal(1, 0.05, (80, 1))
for ch, shift in zip(
    header["chs"], rng.normal(0, 0.002, (40, 3)).repeat(2, 0), strict=True
):
    ch["loc"][:3] += shift
header["dev_head_t"] = None


def record(fields, **others):
    """Return what the sensors read of some fields, beside other channels."""
    raw = mne.io.RawArray(gains * fields + rng.normal(0, 1e-13, fields.shape), header)
    for name, values in others.items():
        channel = mne.io.RawArray([values], mne.create_info([name], 250.0, "misc"))
        raw.add_channels([channel], force_update_info=True)
    return raw


# %%
# Calibrate the sensors
# ---------------------
# A board of 16 coils lies over the empty helmet, and each coil runs for a second at
# 10 Hz. For QuSpin's board, pass ``"halo"`` in place of the table. Look for residuals
# under 2 %, and for no failed channel.

places = np.array([(x, y, 0.0) for x in (-3, -1, 1, 3) for y in (-3, -1, 1, 3)]) * 0.035
coils = np.c_[places, np.tile([0, 0, 1e-6], (16, 1))]
volts = np.kron(np.eye(16), np.sin(2 * np.pi * 10 * np.arange(250) / 250))
above = places + np.array([0, 0, 0.21])
fields = ms.simulation.magnetic_dipole_fields(true, above, coils[:, 3:]) @ volts
drives = {f"coil {k}": x for k, x in enumerate(volts, 1)}

calibration = ms.calibrate_sensors(record(fields, **drives), coils, drive=list(drives))
print(calibration)
figure = calibration.plot()

# %%
# Locate the head
# ---------------
# Four coils on the head run at once. Their digitised points may be in any order. Each
# coil should lie within about 2 mm of its point.

points = np.array([(-45, 90, 60), (30, 95, 70), (-72, -10, 25), (65, -40, 45)]) / 1000
tones = np.sin(2 * np.pi * np.outer([8, 11, 14, 17], np.arange(2000) / 250))
coil_run = record(
    ms.simulation.magnetic_dipole_fields(true, points, 1e-8 * points) @ tones
)

head = ms.locate_head(
    coil_run, frequencies=(8, 11, 14, 17), dig=points, calibration=calibration
)
print(head)
figure = head.plot()

# %%
# Use the motion capture
# ----------------------
# The subject turns by some 10° in a room field of 2 nT, while a dipole responds twice a
# second. A camera follows the helmet, and a trigger is high while it does.

simulation = ms.simulation.simulate_recording(true, 30, calibration_error=0)
times = simulation.raw.times
turns = Rotation.from_rotvec(
    2.5 * gaussian_filter1d(rng.normal(size=(len(times), 3)), 60, 0)
)
axes = np.array([ch["loc"][9:] for ch in true["chs"]])
room = axes @ turns.inv().apply([1e-9, -1e-9, 1.4e-9]).T
room = (room - room[:, :1]) / (1 + ((room - room[:, :1]) / 15e-9) ** 2)  # OPMs saturate
centre = mne.bem.fit_sphere_to_headshape(true, units="m")[1]
position = centre + np.array([0.045, 0.0, 0.03])
response = ms.simulation.current_dipole_fields(true, position, [0, 60e-9, 0], centre)
response = response * np.exp(-(((times % 0.5 - 0.1) / 0.025) ** 2))
raw = record(simulation.raw.get_data() + room + response, sync=times > 0)
take = np.c_[times, np.zeros((len(times), 3)), turns.as_quat()][1::2]

with tempfile.TemporaryDirectory() as folder:
    file = Path(folder) / "take.csv"
    np.savetxt(file, take, delimiter=",", header="time,x,y,z,qx,qy,qz,qw")
    motion = ms.read_motion_capture(file, raw, trigger="sync")
print(motion)

# %%
# Filter, and fit the source
# --------------------------
# One call takes all three. Its result has the calibrated sensors and the head's
# position in its info, so from here on it is plain MNE.

raw.info["dev_head_t"] = head.dev_head_t
clean = ms.maxwell_filter_extended(
    raw, method="auto", calibration=calibration, motion=motion
)
figure = ms.viz.plot_traces(raw, clean)

events = mne.make_fixed_length_events(clean, start=1, stop=29, duration=0.5)
epochs = mne.Epochs(clean.filter(2, 40), events, tmin=-0.2, tmax=0.25, preload=True)
noise = mne.compute_covariance(epochs, tmax=0, rank="info")
peak, sphere = epochs.average().crop(0.1, 0.1), mne.make_sphere_model(centre, 0.09)
dipole, _ = mne.fit_dipole(peak, noise, sphere, rank="info")
print(f"{1e3 * np.linalg.norm(dipole.pos[0] - position):.1f} mm from the true place")
plt.show()

# %%
# What can go wrong
# -----------------
# - A head position holds for the sensors with which it was found. Use one calibration
#   for :func:`~mne_mssss.locate_head` and for the filter.
# - A capture of another take, or at a wrong time, gets a warning. Do not pass the poses
#   of a worn array as ``head_pos``, which is for a helmet that stays in place.
# - Slow brain activity that is in step with the movement is partly removed with it.
