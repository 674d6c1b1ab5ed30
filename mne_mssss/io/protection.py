"""What an output may never replace."""

import os
from collections.abc import Sequence
from pathlib import Path

from .._utils.types import PathLike
from .reading import is_fif, read_fif_header, read_recording

# Files of acquisition systems, and the companions that hold their samples or headers.
_RECORDING_ENDINGS = (
    *(".con", ".sqd", ".mrk", ".meg4", ".res4", "_meg.bin", ".edf", ".bdf", ".gdf"),
    *(".vhdr", ".vmrk", ".eeg", ".set", ".fdt", ".cnt", ".cdt"),
)
_4D_STARTS = ("c,rf", "e,rf")


def _is_unfiltered_recording(file: Path) -> bool:
    if not file.is_file() or not file.stat().st_size:
        return False
    if is_fif(file):
        info = read_fif_header(file)
        return info is not None and not any(
            entry.get("max_info", {}).get(step)
            for entry in info["proc_history"]
            for step in ("sss_info", "max_st")
        )
    file = file.resolve()
    name = file.name.lower()
    if name.endswith(_RECORDING_ENDINGS) or name.startswith(_4D_STARTS):
        return True
    if file.with_name(f"{file.parent.stem}.res4").exists():  # within a CTF data set
        return file.stem == file.parent.stem
    try:
        read_recording(file)
    except ValueError:
        return False
    return True


def _check_not_input(target: Path, inputs: Sequence[PathLike]) -> None:
    """Refuse an output that is an input under any name, or lies within one."""
    for source in map(Path, inputs):
        inside = source.is_dir() and source.resolve() in target.resolve().parents
        if inside or (target.exists() and source.exists() and target.samefile(source)):
            raise ValueError(
                f"The output {target} is part of the input {source}, which is never "
                "overwritten. Choose another name."
            )


def check_not_recording(target: Path) -> None:
    """Refuse to replace a recording that has no record of a Maxwell filter."""
    if _is_unfiltered_recording(target):
        raise FileExistsError(
            f"The output {target} looks like an input: it is a recording with no "
            "record of a Maxwell filter, and those are never overwritten. Give the "
            "output a name of its own."
        )


def check_output(
    target: Path, overwrite: bool, inputs: Sequence[PathLike] = ()
) -> None:
    """Refuse an output that cannot be written, or would replace what must stay."""
    _check_not_input(target, inputs)
    check_not_recording(target)
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"The folder of {target} does not exist. Create {target.parent}."
        )
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Name a file.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(
            f"Cannot write {target}: its folder is read-only. Choose another."
        )
    if os.path.lexists(target) and not overwrite:
        raise FileExistsError(
            f"{target} exists. Choose another name, or pass overwrite=True."
        )
