"""Every use of MNE's private names."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne._fiff.compensator import make_compensator
from mne._fiff.pick import _picks_to_idx
from mne._fiff.proc_history import _read_ctc
from mne._fiff.utils import _mult_cal_one
from mne._fiff.write import DATE_NONE, _generate_meas_id
from mne.annotations import _annotations_starts_stops
from mne.forward import _create_meg_coils
from mne.io import BaseRaw

from .log import capture_mne_warnings
from .types import FloatArray, Inst, IntArray, PathLike, Picks, Span


def coil_definitions(chs: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the integration points of each channel, in the device frame."""
    with capture_mne_warnings():
        return list(_create_meg_coils(chs, "accurate"))


def compensator(info: mne.Info, grade: int) -> FloatArray:
    """Return the matrix from uncompensated data to a CTF grade."""
    return np.asarray(make_compensator(info, 0, grade))


def read_cross_talk(path: PathLike) -> dict[str, Any]:
    """Read a cross-talk file, with the keys that MNE's header uses."""
    return dict(_read_ctc(path))


def annotated_spans(raw: BaseRaw, kinds: Sequence[str]) -> list[Span]:
    """Return the stretches under annotations that start with any of ``kinds``."""
    starts, stops = _annotations_starts_stops(raw, list(kinds))
    limits = np.clip([starts, stops], 0, raw.n_times).T
    return [(int(start), int(stop)) for start, stop in limits]


def pick_channels(info: mne.Info, picks: Picks) -> IntArray:
    """Resolve ``picks`` as MNE does, bad channels included."""
    return np.asarray(_picks_to_idx(info, picks, exclude=()))


def read_samples(raw: BaseRaw, start: int, stop: int) -> FloatArray:
    """Return all channels, as a view when the data are in memory."""
    return raw._data[:, start:stop] if raw.preload else raw._read_segment(start, stop)


def stored_samples(inst: BaseRaw | mne.BaseEpochs) -> FloatArray:
    """Return the very array in which a loaded Raw or Epochs holds its samples."""
    return np.asarray(inst._data)


def set_info(info: mne.Info, **fields: object) -> None:
    """Set fields of an Info that MNE guards."""
    with info._unlock(update_redundant=True):
        info.update(fields)


def history_entry(max_info: dict[str, Any], creator: str) -> dict[str, Any]:
    """Return a record for ``info["proc_history"]``."""
    return {
        "max_info": max_info,
        "block_id": _generate_meas_id(),
        "date": DATE_NONE,
        "creator": creator,
        "experimenter": "",
    }


def with_data(inst: Inst, data: FloatArray, info: mne.Info) -> Inst:
    """Copy a Raw, loaded Epochs or Evoked around new data, never the old."""
    replaced = {id(inst.info): info, id(data): data}
    if getattr(inst, "_data", None) is not None:
        replaced[id(inst._data)] = data
    out = object.__new__(type(inst))
    for name, value in vars(inst).items():
        # A loaded copy reads no more, and must not keep its source's samples alive.
        if name == "_raw":
            value = None
        elif name == "_raw_extras" and isinstance(inst, ComputedRaw):
            value = [extras | {"reader": None} for extras in value]
        elif name == "_init_kwargs" and value and "data" in value:
            value = value | {"data": data}
        vars(out)[name] = copy.deepcopy(value, replaced)
    out._data, out.preload, out._projector = data, True, None
    if not isinstance(out, BaseRaw):
        out._set_times(inst.times)  # a copy has lost its protection from writing
    if isinstance(out, BaseRaw):
        added = info["chs"][len(out._cals) :]
        out._comp = None
        out._cals = np.r_[out._cals, [ch["cal"] * ch["range"] for ch in added]]
        no_source = np.full(len(added), np.iinfo(np.int32).max)
        out._read_picks = [np.r_[picks, no_source] for picks in out._read_picks]
    return out


def with_info(inst: Any, info: mne.Info) -> Any:
    """Return data, or an Info, with another header and the very same samples."""
    if isinstance(inst, mne.Info):
        return info
    if isinstance(inst, BaseRaw) and not inst.preload:
        out = inst.copy()
        out.info = info
        return out
    return with_data(
        inst, inst.data if isinstance(inst, mne.Evoked) else stored_samples(inst), info
    )


def sharing_data(raw: BaseRaw) -> BaseRaw:
    """Copy all of a Raw but its samples, which must not be written to."""
    return with_info(raw, raw.info.copy())


def source_files(raw: BaseRaw) -> list[Path]:
    """Return the files that a Raw reads, through any filters in between."""
    files = [Path(name) for name in raw.filenames if name is not None]
    for extras in raw._raw_extras:
        files += extras.get("source_files", []) if isinstance(extras, dict) else []
    return files


class ComputedRaw(BaseRaw):
    """A Raw whose samples come from a ``data.lazy.Reader``."""

    def __init__(
        self, source: BaseRaw, info: mne.Info, reader: Any, n_times: int | None = None
    ) -> None:
        extras = {
            "reader": reader,
            "first_samp": source.first_samp,
            "cals": np.array([[ch["cal"] * ch["range"]] for ch in info["chs"]]),
            "source_files": source_files(source),
        }
        with capture_mne_warnings():
            super().__init__(
                info,
                first_samps=[source.first_samp],
                last_samps=[source.first_samp + (n_times or source.n_times) - 1],
                raw_extras=[extras],
                buffer_size_sec=source.buffer_size_sec,
            )
        # set_annotations would shift and crop them.
        self._annotations = source.annotations.copy()
        self._init_kwargs, self.orig_format = None, source.orig_format

    def readers(self) -> list[Any]:
        """Return the reader of each recording joined into this; None once loaded."""
        return [extras["reader"] for extras in self._raw_extras]

    def _read_segment_file(
        self,
        data: FloatArray,
        idx: Any,
        fi: int,
        start: int,
        stop: int,
        cals: FloatArray | None,
        mult: FloatArray | None,
    ) -> None:
        extras = self._raw_extras[fi]
        first = extras["first_samp"]
        for at, block in extras["reader"](start - first, stop - first, len(data)):
            part = data[:, at : at + block.shape[1]]
            if cals is not None and np.array_equal(cals, extras["cals"][idx]):
                part[:] = block[idx]  # keeps trigger values exact
            else:
                _mult_cal_one(part, block / extras["cals"], idx, cals, mult)


def forward_matrices(forward: mne.Forward) -> list[FloatArray]:
    """Return every gain matrix of a Forward, with those it converts and saves from."""
    matrices = [forward["sol"]["data"], forward.get("_orig_sol")]
    if forward.get("sol_grad") is not None:
        matrices += [forward["sol_grad"]["data"], forward.get("_orig_sol_grad")]
    return [matrix for matrix in matrices if matrix is not None]
