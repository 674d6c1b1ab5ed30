"""Running a fitted filter over the recording, with tSSS and movement around it."""

from typing import Any

import mne
import numpy as np
from mne.io import BaseRaw

from ._log import listed, log, warn
from ._names import find_names, names_where
from .fitting.fit import Fit
from .fitting.summary import State, summarise
from .geometry.poses import Trajectory, read_trajectory, recorded_pose, rigid
from .header import check_unprocessed
from .options import TimeOptions
from .processing.bands import BandSplitter
from .processing.output import deliver
from .processing.recording import Recording, open_recording
from .processing.stream import Plan, Temporal


def check_input(inst: Any, options: TimeOptions) -> Trajectory | None:
    """Refuse what cannot be filtered in this way; return the head's movement."""
    info = inst if isinstance(inst, mne.Info) else inst.info
    check_unprocessed(info, not options.st_only, options.st_duration is not None)
    for name in ("st_duration", "head_pos"):
        if getattr(options, name) is not None and not isinstance(inst, BaseRaw):
            raise ValueError(
                f"{name} needs a continuous recording. Filter the Raw before making "
                "epochs, or leave it out."
            )
    if not options.st_fixed:
        warn(
            "st_fixed=False is untested against MaxFilter. Compare the result with "
            "that of the default."
        )
    return None if options.head_pos is None else read_trajectory(options.head_pos, inst)


def _temporal(fit: Fit, recording: Recording) -> Temporal | None:
    options, sensors = fit.scene.options.time, fit.scene.sensors
    if options.st_duration is None:
        return None
    sfreq, lengths = recording.sfreq, np.diff(recording.segments).ravel()
    length = round(options.st_duration * sfreq)
    if length < 2:
        raise ValueError(
            f"st_duration is in seconds, and {options.st_duration} is too short."
        )
    if length > lengths.max():
        length = int(lengths.max())
        warn(
            f"The longest unbroken stretch is shorter than st_duration, so tSSS uses "
            f"windows of {length / sfreq:.3g} s."
        )
    if short := int(lengths[lengths < length].sum()):
        warn(
            f"{short / sfreq:.3g} s of data lie in stretches shorter than st_duration "
            "and get no tSSS. Shorten st_duration to include them."
        )
    n_good = int(sensors.good.sum())
    independent = length * min(1.0, 2 * recording.info["lowpass"] / sfreq)
    if independent < 1.2 * n_good:
        warn(
            f"A tSSS window holds about {independent:.0f} independent samples for "
            f"{n_good} channels, so time courses match by chance and brain signal "
            "will be removed. Lengthen st_duration, or low-pass filter afterwards."
        )
    log(f"tSSS with windows of {length / sfreq:.3g} s")
    decoupler = None
    if options.st_only and not options.st_fixed and sensors.decoupler is not None:
        decoupler = sensors.decoupler[np.ix_(sensors.good, sensors.good)]  # as in MNE
    overlap = length // 2 if options.st_overlap else 0
    return Temporal(
        length,
        overlap,
        options.st_correlation,
        options.st_fixed,
        options.st_only,
        decoupler,
    )


def execute(
    inst: Any, fit: Fit, trajectory: Trajectory | None, preload: bool
) -> tuple[Any, State]:
    """Filter Raw, loaded Epochs or Evoked; return them with the operator's state."""
    options, sensors = fit.scene.options, fit.scene.sensors
    written = find_names(sensors.names, inst.ch_names)
    if missing := names_where(sensors.names, written < 0):
        raise ValueError(
            f"This run lacks {listed(missing)}, which the run that the filter was "
            "fitted to has. Drop them from every run."
        )
    recording = open_recording(
        inst, sensors.good_names, options.time.skip_by_annotation
    )
    if not recording.segments:
        raise ValueError(
            "skip_by_annotation covers the whole recording, leaving nothing to "
            "filter. Pass skip_by_annotation=() or change the annotations."
        )
    temporal = _temporal(fit, recording)
    state = summarise(fit, inst.info, temporal.length if temporal else None)
    pose = rigid(recorded_pose(inst.info))
    if temporal:
        fit.splitter(pose)  # refuses a basis that leaves no residual
    plan = Plan(
        recording=recording,
        written=written,
        still=[band.projection for band in state.bands],
        bands=BandSplitter(options.solver.edges, recording.sfreq),
        model=fit,
        pose=pose,
        temporal=temporal,
        trajectory=trajectory,
        interp=options.time.mc_interp,
    )
    info = state.header.applied_to(inst.info, plan.adds_positions)
    return deliver(inst, plan, info, preload), state
