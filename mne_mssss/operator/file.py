"""The operator's file: HDF5 holding arrays, a JSON description and a checksum."""

import hashlib
import io
import json
from dataclasses import fields
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from .._utils.types import PathLike
from ..io.reading import existing_file
from ..io.writing import kind_by_contents, staged
from ..spatial.model import Decomposition, SubspaceSplit
from ..steps.tsss import TimeOptions
from .findings import Component, Findings
from .fitted import FittedFilter
from .header import Header
from .record import Record, digest

FORMAT = "mne-mssss operator"
OPERATOR = kind_by_contents("Maxwell operator", rb"\x89HDF.*" + FORMAT.encode())
FORMAT_VERSION = 6
# The entries of each version, and their fields. Users' files have these names, so
# they never change: something new goes into a new version.
SCHEMAS: dict[int, dict[str, tuple[str, ...]]] = {
    1: {
        "State": (
            *("header", "good", "scale", "decoupler", "bands", "unmix_at_destination"),
            *("edges", "all_names", "sfreq", "highpass", "pose", "rank", "origins"),
            *("condition_number", "spectrum", "geometry", "findings", "parameters"),
            "versions",
        ),
        "Header": ("method", "chs", "unusable", "max_info", "destination"),
        "Decomposition": ("recon", "patterns", "unmix", "offset"),
        "Findings": (
            *("patterns", "strengths", "kinds", "noise", "suspect_channels", "depths"),
            *("gains", "n_independent"),
        ),
    }
}
SCHEMAS[2] = SCHEMAS[1] | {
    "State": (
        *SCHEMAS[1]["State"],
        *("main_band", "source_fields", "typed", "details", "warnings"),
    ),
    "Header": (*SCHEMAS[1]["Header"], "projectors", "is_projected", "kept_bads"),
}
SCHEMAS[3] = SCHEMAS[2] | {
    "State": (*SCHEMAS[2]["State"], "split", "runs", "user_patterns"),
    "Split": ("coordinates", "internal", "residual"),
}
SCHEMAS[4] = SCHEMAS[3] | {
    "Findings": (*SCHEMAS[3]["Findings"], "components"),
    "Component": ("kind", "pattern", "strength", "brain_probability", "is_removed"),
}
SCHEMAS[5] = SCHEMAS[4] | {
    "State": (*SCHEMAS[4]["State"], "fit_id", "protected", "as_fitted"),
}
SCHEMAS[6] = SCHEMAS[5] | {
    "State": (
        *SCHEMAS[5]["State"],
        *("subtracts_motion", "step_cov", "typical_cov", "episode_shapes", "episodes"),
    ),
    "Header": (*SCHEMAS[5]["Header"], "gains"),
}


_CLASSES: dict[str, type] = {
    "State": FittedFilter,
    "Header": Header,
    "Decomposition": Decomposition,
    "Findings": Findings,
    "Component": Component,
    "Split": SubspaceSplit,
}


def _with_record(stored: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the fields of a filter; the file holds its options only as parameters."""
    own, given = dict(stored), stored["parameters"]
    own["user_specified"] = own.pop("typed", None)
    record = Record(
        **{x.name: own.pop(x.name) for x in fields(Record) if x.name in own}
    )
    return own | {
        "record": record,
        "fit_id": own.get("fit_id")
        or digest(own["bands"][own.get("main_band") or 0].unmix),
        "time": TimeOptions(**{x.name: given[x.name] for x in fields(TimeOptions)}),
        "follows_head": given["head_pos"] is not None,
        "ignore_ref": given["ignore_ref"],
        "keep": given.get("keep"),
        "file_version": version,
    }


def _encode(value: Any, arrays: list[np.ndarray], version: int) -> Any:
    """Turn a value into JSON, with each container tagged by its type."""
    if sparse.issparse(value):
        return {"sparse": _encode(value.toarray(), arrays, version)}
    if isinstance(value, np.ndarray):
        arrays.append(np.asarray(value, value.dtype.newbyteorder("<")))
        return {"array": len(arrays) - 1}
    if isinstance(value, list | tuple):
        return [_encode(item, arrays, version) for item in value]
    if tag := next((k for k, cls in _CLASSES.items() if isinstance(value, cls)), None):
        own = vars(value)
        if isinstance(value, FittedFilter):  # the file has the record among these
            own = own | vars(value.record) | {"typed": value.record.user_specified}
        value = {name: own[name] for name in SCHEMAS[version][tag]}
    if isinstance(value, dict):
        return {
            tag or "dict": {k: _encode(x, arrays, version) for k, x in value.items()}
        }
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, arrays: list[np.ndarray], version: int) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays, version) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        return arrays[content]
    if tag == "sparse":
        return sparse.csc_array(_decode(content, arrays, version))
    items = {key: _decode(item, arrays, version) for key, item in content.items()}
    if tag == "dict":
        return items
    if set(items) != set(SCHEMAS[version][tag]):
        raise ValueError(f"its {tag} entry has other fields than version {version}")
    return _CLASSES[tag](**_with_record(items, version) if tag == "State" else items)


def _digest(description: bytes, arrays: list[np.ndarray]) -> bytes:
    digest = hashlib.sha256(description)
    for array in arrays:
        digest.update(f"{array.dtype.str}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest().encode()


def write_filter(path: PathLike, fitted: FittedFilter, overwrite: bool) -> None:
    """Write a fitted filter, all or nothing."""
    # What was read from an earlier version has nothing for the later fields.
    version = fitted.file_version or FORMAT_VERSION
    arrays: list[np.ndarray] = []
    description = json.dumps(_encode(fitted, arrays, version)).encode()
    # HDF5 handles a full disk badly, so the file is put together in memory.
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["version"] = version
        file.attrs["sha256"] = np.bytes_(_digest(description, arrays))
        file["description"] = np.frombuffer(description, np.uint8)
        group = file.create_group("arrays")
        for index, array in enumerate(arrays):
            group[str(index)] = array
    with staged(path, overwrite, OPERATOR) as draft:
        draft.write_bytes(image.getvalue())


def read_filter(path: PathLike) -> FittedFilter:
    """Read a fitted filter from a file of any version, checked to be whole."""
    name = existing_file(path, "operator file")
    try:
        with h5py.File(name, "r") as file:
            if file.attrs.get("format") != FORMAT.encode():
                raise ValueError("it lacks the format's mark")
            version = int(file.attrs["version"])
            if version <= FORMAT_VERSION:
                description = file["description"][()].tobytes()
                group = file["arrays"]
                arrays = [np.asarray(group[str(k)][()]) for k in range(len(group))]
                if file.attrs["sha256"] != _digest(description, arrays):
                    raise ValueError("its checksum does not match")
                return _decode(json.loads(description), arrays, version)
    except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"{name} is damaged, or is not a Maxwell operator: {error}. Copy it "
            "again, or fit and save the operator anew."
        ) from error
    raise ValueError(
        f"{name} has format version {version}, and this mne-mssss reads up to "
        f"{FORMAT_VERSION}. Upgrade mne-mssss."
    )
