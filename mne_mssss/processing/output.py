"""Handing a plan's result back as the kind of object that came in."""

from glob import escape
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io import BaseRaw

from .._files import check_not_input
from .._mne_private import ComputedRaw, source_files, with_data
from .._runtime import Progress
from .._types import PathLike
from .stream import BlockReader, Plan, render

DATA_TYPES = (BaseRaw, mne.BaseEpochs, mne.Evoked)


class FilteredRaw(ComputedRaw):
    """A Raw that filters its source as it is read."""

    def save(self, fname: PathLike, *args: Any, **kwargs: Any) -> Any:
        """Save as any Raw does, but never over a file that is being read."""
        if not self.preload:
            target = Path(fname).expanduser()
            for name in (target, *target.parent.glob(f"{escape(target.stem)}-*")):
                check_not_input(name, source_files(self))
        readers = self.block_readers()
        readers[0].progress = Progress(int(self.n_times), "Filtering")
        try:
            return super().save(fname, *args, **kwargs)
        finally:
            readers[0].progress = None


def readable(inst: Any, preload: bool) -> Any:
    """Return data that can be read now, and that stay the same if read later."""
    if not preload and not isinstance(inst, BaseRaw):
        raise ValueError("preload=False is for Raw. Leave it out for other data.")
    if isinstance(inst, mne.BaseEpochs) and not inst.preload:
        return inst.copy().load_data()
    return inst if preload else inst.copy()


def deliver(inst: Any, plan: Plan, info: mne.Info, preload: bool) -> Any:
    """Carry out a plan now, or on demand, under the given info."""
    if not preload:
        return FilteredRaw(inst, info, BlockReader(plan))
    data = render(plan)
    if isinstance(inst, mne.BaseEpochs):
        data = np.ascontiguousarray(
            data.reshape(len(data), len(inst), -1).swapaxes(0, 1)
        )
    return with_data(inst, data, info)
