"""Refusing at once what is far beyond any laboratory, or is not one helmet."""

import mne
import numpy as np

from .._utils.channels import meg_picks
from ..forward.helmet import check_one_helmet
from ..forward.sensors import has_pose, is_squid

# The fastest systems sample at 20 kHz, and the largest arrays have a thousand channels.
MOST_RATE, MOST_CHANNELS = 100_000, 4000


def check_size(info: mne.Info) -> None:
    """Refuse a sampling rate or a count of channels that would exhaust the memory."""
    if info["sfreq"] > MOST_RATE:
        raise ValueError(
            f"The sampling rate is {info['sfreq']:g} Hz, and the limit {MOST_RATE} Hz. "
            "Check the header, or resample the recording."
        )
    if (count := len(meg_picks(info))) > MOST_CHANNELS:
        raise ValueError(
            f"The recording has {count} MEG channels, and the limit is "
            f"{MOST_CHANNELS}. Pick those of one helmet."
        )


def check_array(info: mne.Info, has_origin: bool) -> None:
    """Refuse OPMs that lie round two heads, or round none."""
    chs = [info["chs"][k] for k in meg_picks(info)]
    if len(chs := [ch for ch in chs if has_pose(ch) and not is_squid(ch)]) >= 10:
        locs = np.array([ch["loc"] for ch in chs])
        if 0.004 < np.ptp(locs[:, :3], axis=0).max() < 20:  # another unit is told later
            names = [ch["ch_name"] for ch in chs]
            check_one_helmet(names, locs, has_origin or bool(info["dig"]))
