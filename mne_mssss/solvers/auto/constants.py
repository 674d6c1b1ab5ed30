"""The constants of ``method="auto"``, each with its reason."""

import numpy as np

# Fitting the powers. The first steps scale the whole brain, since local powers mean
# nothing before that; the likelihood has stopped rising well before the last.
N_GLOBAL_STEPS, N_STEPS = 3, 18
# Times the largest eigenvalue that chance gives: the model is never exact either.
EXCESS_MARGIN = 1.5
# Metres over which source power varies: about what an array resolves.
SMOOTHING = 0.008
# Samples' worth of pull towards the mean power, so that no region is ever shut out.
PRIOR_SAMPLES = 0.3
# Relative error of lead fields, from calibration and the head model.
MODEL_ERROR = 0.02
# External power that is always assumed, as a share of the brain's for each order, so
# that a far source which the fitted data lacked is still suppressed.
AMBIENT_FLOOR = 0.1
# Power of each external order over the one before, for a source twice as far away
# as the sensors.
FAR_FALLOFF = 0.25
# Times all the data's power: a pattern to ignore must outweigh anything along it.
IGNORED_POWER = 30

# Naming strong components. Relative errors of a pattern run from a calibrated SQUID
# array to a loose OPM cap.
CALIBRATION_ERRORS = (0.01, 0.03, 0.1)
FINE_CALIBRATION_ERRORS = 0.002 * 2.0 ** np.arange(8)
# Rounds of turning pairs of components, after which the angles have settled.
N_SWEEPS = 6
# Weaker components than these barely mix with the strong, and are left as found.
MAX_ROTATED = 32
# A source with this share of the brain's power is strong enough to be localised.
DOMINANT_SHARE = 0.2
# Times one channel's noise: drifts that correlate by chance make nothing stronger.
MAX_CHANCE_POWER = 20
# Times the median misfit: calibration errors never reach this, and a jump does.
OUTLIER = 10

# A component is kept at half its size or more, or else dropped. That costs about
# 0.1 dB, and spares tools that whiten the data but not the forward model, such as
# mne.fit_dipole, from taking a shrunken component for a precise zero.
MIN_GAIN = 0.5
# The signal-to-disturbance ratio from which that gain errs less than none.
BREAK_EVEN = MIN_GAIN / (2 - MIN_GAIN)
# Even at unit gain, a component 20 dB under its disturbance is not worth keeping.
MIN_RATIO = 0.01

# Reporting. Healthy sensors of one type differ in noise by less than this factor.
SUSPECT_RATIO = 3.5
# With fewer independent samples a band's covariance says less than the whole one's.
MIN_BAND_SAMPLES = 40
# With fewer for each channel, chance hides interference as strong as the brain.
SAMPLES_PER_CHANNEL = 5
