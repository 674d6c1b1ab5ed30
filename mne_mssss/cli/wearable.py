"""``mne-mssss calibrate`` and ``mne-mssss locate-head``."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import mne
from mne.io.constants import FIFF

from .._utils.log import log_level
from .._utils.process import one_line
from ..forward.sensor_table import CALIBRATION
from ..io.bids import read_with_side_files
from ..io.reading import fif_contents, is_fif, read_file
from ..io.writing import PICTURE, OutputKind, all_or_nothing, check_output
from ..wearable.calibration import calibrate_sensors
from ..wearable.head_location import locate_head


def _is_head_position(file: Path) -> bool:
    if not is_fif(file) or fif_contents(file) != "transform":
        return False
    return bool(read_file(file, "transform")["from"] == FIFF.FIFFV_COORD_DEVICE)


_HEAD = OutputKind("device-to-head transform", _is_head_position)


def _save(
    result: Any, flags: dict[str, Any], kind: OutputKind, inputs: Sequence[str]
) -> int:
    with all_or_nothing(flags["overwrite"], inputs) as drafts:
        with drafts.add(flags["output"], kind) as draft:
            if kind is _HEAD:
                mne.write_trans(draft, result.dev_head_t)
            else:
                result.save(draft)
        if flags["plot"] is not None:
            matplotlib.use("agg")
            with drafts.add(flags["plot"], PICTURE) as draft:
                result.plot(show=False).savefig(draft, format=draft.suffix[1:] or "png")
    print(one_line(result))
    print(one_line(f"Wrote {flags['output']}"))
    return 0


def _open(
    flags: dict[str, Any], kind: OutputKind, inputs: Sequence[str]
) -> mne.io.BaseRaw:
    for name, own in (("output", kind), ("plot", PICTURE)):
        if flags[name] is not None:
            check_output(
                Path(flags[name]).expanduser(), flags["overwrite"], own, inputs
            )
    with log_level("warning"):
        return read_with_side_files(flags["input"])


def run_calibrate(flags: dict[str, Any]) -> int:
    """Calibrate the sensors, and write their table."""
    raw = _open(flags, CALIBRATION, inputs := [flags["input"], flags["coils"]])
    own = {
        name: flags[name]
        for name in ("drive", "frequencies", "volts", "trigger", "radius")
    }
    result = calibrate_sensors(raw, flags["coils"], **own, verbose="warning")
    return _save(result, flags, CALIBRATION, inputs)


def run_locate_head(flags: dict[str, Any]) -> int:
    """Locate the head, and write the device-to-head transform."""
    inputs = [x for name in ("input", "dig", "calibration") if (x := flags[name])]
    if not flags["output"].endswith(".fif"):
        raise ValueError(
            f"The output {flags['output']} must end in .fif, as in head-trans.fif."
        )
    own = {
        name: flags[name]
        for name in ("frequencies", "drive", "dig", "calibration", "gof_limit")
    }
    return _save(
        locate_head(_open(flags, _HEAD, inputs), **own, verbose="warning"),
        flags,
        _HEAD,
        inputs,
    )
