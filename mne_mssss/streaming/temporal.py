"""The arguments that concern a run over time, and the windows of tSSS."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import mne
import numpy as np
from mne.io import BaseRaw

from .._utils.arguments import arg
from .._utils.channels import meg_picks
from .._utils.checks import check_choice, check_number
from .._utils.history import check_unprocessed
from .._utils.log import log, warn
from .._utils.types import Data, Destination, FloatArray, HeadPositions
from .recording import Recording, find_segments
from .sparing import Protected
from .tsss import Outside, SubspaceSplit

# Each worker holds several copies of a window. This is 650 s of 306 channels at 1 kHz.
_MAX_WINDOW_VALUES = 200_000_000


@dataclass(frozen=True)
class TimeOptions:
    """The arguments that concern the run over time."""

    st_duration: float | None = None
    st_correlation: float = 0.98
    st_fixed: bool = True
    st_only: bool = False
    st_overlap: bool = True
    head_pos: HeadPositions | None = None
    mc_interp: str = "hann"
    destination: Destination | None = None
    skip_by_annotation: str | Sequence[str] = ("edge", "bad_acq_skip")

    def __post_init__(self) -> None:
        check_number("st_duration", self.st_duration, 0, above=True)
        check_number("st_correlation", self.st_correlation, 0, 1, above=True)
        check_choice("mc_interp", self.mc_interp, ("hann", "cos2", "linear", "zero"))
        if self.st_only and self.st_duration is None:
            raise ValueError(
                f"{arg('st_only', True)} needs {arg('st_duration')}, such as 10 "
                "(seconds)."
            )

    @property
    def skipped(self) -> list[str]:
        """The annotations that break a recording."""
        skip = self.skip_by_annotation
        return [skip] if isinstance(skip, str) else list(skip)


@dataclass(frozen=True)
class Temporal:
    """One run's tSSS: ``length`` is in samples, and ``split`` for a head at rest."""

    options: TimeOptions
    length: int
    decoupler: FloatArray | None
    split: SubspaceSplit
    protected: Protected | None = None

    @cached_property
    def outside(self) -> Outside:
        """The fields that tSSS is blind to."""
        return Outside(self.split)

    @property
    def overlap(self) -> int:
        """The samples that neighbouring windows share."""
        return self.length // 2 if self.options.st_overlap else 0


def _check_window(raw: BaseRaw, options: TimeOptions, duration: float) -> None:
    sfreq = raw.info["sfreq"]
    if duration * sfreq < 1.5:
        raise ValueError(
            f"{arg('st_duration')} is in seconds, and {duration} is too short."
        )
    n_channels = len(meg_picks(raw.info))
    longest = np.diff(find_segments(raw, options.skipped)).max(initial=0)
    if (length := min(duration * sfreq, longest)) * n_channels > _MAX_WINDOW_VALUES:
        raise ValueError(
            f"{arg('st_duration')} is too long: a tSSS window of {length / sfreq:.0f} "
            f"s takes too much memory. The limit for {n_channels} channels at "
            f"{sfreq:g} Hz is {_MAX_WINDOW_VALUES // (n_channels * sfreq):.0f} s, and "
            "10 s is usual."
        )


def check_input(inst: Data | mne.Info, options: TimeOptions) -> None:
    """Refuse what cannot be filtered in this way."""
    info = inst if isinstance(inst, mne.Info) else inst.info
    check_unprocessed(info, not options.st_only, options.st_duration is not None)
    for name in ("st_duration", "head_pos"):
        if getattr(options, name) is not None and not isinstance(inst, BaseRaw):
            raise ValueError(
                f"{arg(name)} needs a continuous recording. Filter the Raw before "
                "making epochs, or leave it out."
            )
    if options.st_duration is not None:
        _check_window(inst, options, options.st_duration)
    if not options.st_fixed:
        warn(
            f"{arg('st_fixed', False)} is untested against MaxFilter. Compare the "
            "result with that of the default."
        )


def window_length(recording: Recording, duration: float) -> int:
    """Return the samples in a tSSS window, and warn if they do not suit the run."""
    sfreq, lengths = recording.sfreq, np.diff(recording.segments).ravel()
    length = round(min(duration * sfreq, lengths.max() + 1))
    if length > lengths.max():
        length = int(lengths.max())
        warn(
            f"The longest unbroken stretch is shorter than {arg('st_duration')}, so "
            f"tSSS uses windows of {length / sfreq:.3g} s."
        )
    if short := int(lengths[lengths < length].sum()):
        warn(
            f"{short / sfreq:.3g} s of data lie in stretches shorter than "
            f"{arg('st_duration')} and get no tSSS. Shorten {arg('st_duration')} to "
            "include them."
        )
    n_good = len(recording.picks)
    independent = length * min(1.0, 2 * recording.info["lowpass"] / sfreq)
    if independent < 1.2 * n_good:
        warn(
            f"A tSSS window holds about {independent:.0f} independent samples for "
            f"{n_good} channels, so waveforms match by chance and brain signal will be "
            f"removed. Lengthen {arg('st_duration')}, or low-pass filter afterwards."
        )
    log(f"tSSS with windows of {length / sfreq:.3g} s")
    return length
