"""The operator's file: HDF5 holding arrays, a JSON description and a checksum."""

import hashlib
import io
import json
from dataclasses import fields, is_dataclass
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from ._types import PathLike
from .fitting.auto import Findings
from .fitting.model import Decomposition
from .fitting.summary import State
from .header import Header
from .io.reading import existing_file
from .io.writing import staged

FORMAT = "mne-mssss operator"
FORMAT_VERSION = 1
_RECORDS = {kind.__name__: kind for kind in (State, Header, Decomposition, Findings)}


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Turn a value into JSON, with each container tagged by its type."""
    if is_dataclass(value):
        items = {f.name: _encode(getattr(value, f.name), arrays) for f in fields(value)}
        return {type(value).__name__: items}
    if sparse.issparse(value):
        return {"sparse": _encode(value.toarray(), arrays)}
    if isinstance(value, np.ndarray):
        arrays.append(np.asarray(value, value.dtype.newbyteorder("<")))
        return {"array": len(arrays) - 1}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        return arrays[content]
    if tag == "sparse":
        return sparse.csc_array(_decode(content, arrays))
    items = {key: _decode(item, arrays) for key, item in content.items()}
    return items if tag == "dict" else _RECORDS[tag](**items)


def _digest(description: bytes, arrays: list[np.ndarray]) -> bytes:
    digest = hashlib.sha256(description)
    for array in arrays:
        digest.update(f"{array.dtype.str}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest().encode()


def write_state(path: PathLike, state: State, overwrite: bool) -> None:
    """Write an operator's contents, all or nothing."""
    arrays: list[np.ndarray] = []
    description = json.dumps(_encode(state, arrays)).encode()
    # HDF5 handles a full disk badly, so the file is put together in memory.
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["version"] = FORMAT_VERSION
        file.attrs["sha256"] = np.bytes_(_digest(description, arrays))
        file["description"] = np.frombuffer(description, np.uint8)
        group = file.create_group("arrays")
        for index, array in enumerate(arrays):
            group[str(index)] = array
    with staged(path, overwrite) as draft:
        draft.write_bytes(image.getvalue())


def read_state(path: PathLike) -> State:
    """Read an operator's contents, checked to be whole."""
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
                return _decode(json.loads(description), arrays)
    except (
        OSError,
        KeyError,
        ValueError,
        TypeError,
        RuntimeError,
        IndexError,
    ) as error:
        raise ValueError(
            f"{name} is damaged, or is not a Maxwell operator: {error}. Copy it "
            "again, or fit and save the operator anew."
        ) from error
    raise ValueError(
        f"{name} has format version {version}, and this mne-mssss reads up to "
        f"{FORMAT_VERSION}. Upgrade mne-mssss."
    )
