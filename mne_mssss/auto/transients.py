"""What a fit must leave out of a recording, and the steps that deal with it."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._utils.log import log_progress
from .._utils.types import FloatArray
from ..data.recording import Recording
from ..fit.geometry import Geometry
from ..fit.measurements import Measurements
from ..steps.episodes import Episodes, block_covariance, find_episodes
from ..steps.faults import SensorFaults, find_faults, healthy_step_covariance
from ..steps.lasting import LastingInterference
from ..steps.searching import BriefArtefacts, SensorRepair
from ..steps.step import Step
from .head_model import HeadModel

# The sources nearest to the sensors, whose spikes must not be taken for faults.
_N_SUPERFICIAL = 250


class Transients(NamedTuple):
    """A recording without its faults and episodes, the steps for those, and they."""

    steady: Recording
    steps: list[Step]
    faults: SensorFaults
    episodes: Episodes


def _nearest_sources(geometry: Geometry) -> FloatArray:
    """Return the fields that one sensor might see almost alone, in SI units."""
    distances = KDTree(geometry.positions).query(geometry.sources.positions)[0]
    fields = geometry.leads.reshape(len(geometry.leads), -1, 3)
    chosen = fields[:, np.sort(np.argsort(distances)[:_N_SUPERFICIAL])]
    scale = geometry.sensors.scale[:, np.newaxis]
    return (chosen.reshape(len(fields), -1) / scale).astype(np.float32)


def find_transients(
    measurements: Measurements, head: HeadModel, follows_time: bool
) -> Transients:
    """Search a Raw for sensor faults, and if the filter ``follows_time``, episodes."""
    recording, fields = measurements.recording, _nearest_sources(head.prior.geometry)
    faults, episodes = SensorFaults(), Episodes()
    if recording.times is not None:
        repair = SensorRepair(fields, None, True, faults)
        return Transients(recording, [repair], faults, episodes)
    statistics, later = measurements.step_statistics, list[Step]()
    faults = find_faults(
        recording, statistics, fields[head.prior.geometry.sensors.good]
    )
    steady = faults.for_fitting(recording)
    if follows_time:
        log_progress("Looking for artefacts that come and go")
        episodes = find_episodes(steady, shapes := head.episode_shapes)
        typical = block_covariance(
            (steady := episodes.for_fitting(steady)).undisturbed()
        )
        table = episodes.table(recording.sfreq)
        later.append(BriefArtefacts(shapes, typical, table, True, episodes))
        if typical is not None:
            later.append(LastingInterference(shapes, typical))
    is_changed = bool(faults.faults or steady.weights)
    step_cov = healthy_step_covariance(steady.undisturbed(), statistics, is_changed)
    steps = [SensorRepair(fields, step_cov, False, faults), *later]
    return Transients(steady, steps, faults, episodes)
