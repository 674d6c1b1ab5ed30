"""One run: preparing it for a fit, and applying the fit to it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import mne
import numpy as np
from mne.io import BaseRaw

from .._utils.arguments import arg
from .._utils.channels import meg_picks
from .._utils.log import held_back, listed, log
from .._utils.mne_private import sharing_data
from .._utils.types import Data
from ..channels.bad_channels import find_bad_channels, find_bad_channels_maxwell
from ..forward.sensors import is_squid
from ..movement.tracking import as_tracked, track_head
from ..movement.trajectory import asks_for_coils, read_trajectory
from ..options import Options, resolve_options
from ..stream.recording import find_segments
from ..stream.tsss import check_input
from .visit import Positions

Run = TypeVar("Run", bound=Data | mne.Info)

_CHUNK_SECONDS = 5.0


def _bad_channels(raw: BaseRaw, options: Options) -> list[str]:
    """Search by SSS, or by neighbours where sensors are too poorly calibrated."""
    skipped = options.time.skipped
    if not all(is_squid(raw.info["chs"][k]) for k in meg_picks(raw.info)):
        noisy, flat = find_bad_channels(raw)
        return [*noisy, *flat]
    longest = np.diff(find_segments(raw, skipped)).max(initial=2) / raw.info["sfreq"]
    with held_back():  # the filter says the same of the sensors
        noisy, flat = find_bad_channels_maxwell(
            raw,
            duration=min(_CHUNK_SECONDS, longest),
            calibration=options.sensors.calibration,
            cross_talk=options.sensors.cross_talk,
            ignore_ref=options.sensors.ignore_ref,
            bad_condition="ignore",
            skip_by_annotation=skipped,
        )
    return [*noisy, *flat]


def prepare(
    inst: Run, head_pos: Positions, arguments: Mapping[str, Any], preload: bool
) -> tuple[Run, Positions]:
    """Carry out ``auto_bad=True`` and ``head_pos="chpi"``, on a copy.

    With ``preload`` a file is read just once, and otherwise once for each step.
    """
    options = resolve_options({**arguments, "head_pos": head_pos})
    has_coils = asks_for_coils(head_pos)
    if not (has_coils or options.sensors.auto_bad):
        return inst, head_pos
    with held_back():  # the filter says it
        check_input(inst, options.time)
    if not isinstance(inst, BaseRaw):
        raise ValueError(
            f"{arg('auto_bad', True)} needs a continuous recording. Filter the Raw, or "
            "mark the bad channels yourself."
        )
    raw = sharing_data(inst)
    if preload and not raw.preload:
        raw.load_data(verbose="error")
    if options.sensors.auto_bad:
        found = _bad_channels(raw, options)
        log(f"Bad channels found: {listed(found) or 'none'}")
        raw.info["bads"] += found
    if has_coils:
        tracking = track_head(raw, options.sensors, options.time.skipped)
        head_pos = replace(
            read_trajectory(tracking.table, raw),
            coils=tracking.coils,
            with_tones=tracking.with_tones,
            untracked=tracking.untracked,
        )
        raw = as_tracked(raw, head_pos, preload)
    return raw, head_pos
