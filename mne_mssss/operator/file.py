"""The operator's file: HDF5 holding arrays, a JSON description and a checksum."""

import hashlib
import io
import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from .._utils.types import PathLike
from ..io.reading import existing_file
from ..io.writing import OutputKind, kind_by_contents, staged
from .fitted import FittedFilter
from .schema import ENTRIES, FORMAT_VERSION, FORMULAS, rebuilt
from .sharing import shareable

FORMAT = "mne-mssss operator"
OPERATOR = kind_by_contents("Maxwell operator", rb"\x89HDF.*" + FORMAT.encode())
_TAGS = {kind: tag for tag, (kind, _) in ENTRIES.items()}
_NAMES = {function: name for name, function in FORMULAS.items()}


def _is_unedited(file: Path) -> bool:
    try:
        changes = read_filter(file).record.changes
    except ValueError:  # a damaged one is no loss
        return OPERATOR.recognises(file)
    if changes:
        raise FileExistsError(
            f"{file} is an operator that has been edited, which a new fit never "
            "replaces. To filter with it, use op.apply or the command mne-mssss apply. "
            "Or choose another name, or delete that file."
        )
    return True


FRESH_OPERATOR = OutputKind(OPERATOR.description, _is_unedited)


class _Encoder:
    """Turns a value into JSON and arrays, with each container tagged by its type."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        # What several entries share is stored once. Holding it keeps its id its own.
        self._seen: dict[int, tuple[object, dict[str, int]]] = {}
        self._n_entries = 0

    def __call__(self, value: Any) -> Any:
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        if isinstance(value, np.ndarray):
            self._seen[id(value)] = value, {"array": len(self.arrays)}
            self.arrays.append(np.asarray(value, value.dtype.newbyteorder("<")))
            return self(value)
        if tag := _TAGS.get(type(value)):
            entry = {
                name: self(getattr(value, name)) for name in ENTRIES[tag][1].split()
            }
            self._seen[id(value)] = value, {"entry": self._n_entries}
            self._n_entries += 1
            return {tag: entry}
        if sparse.issparse(value) and value.format == "csr":
            return {"csr": self([value.data, value.indices, value.indptr, value.shape])}
        if sparse.issparse(value):
            return {"sparse": self(value.toarray())}
        if isinstance(value, list | tuple):
            return list(map(self, value))
        if isinstance(value, dict):
            return {"dict": {key: self(item) for key, item in value.items()}}
        if isinstance(value, partial):
            return {"call": self([value.func, value.args, value.keywords])}
        if callable(value):
            return {"formula": _NAMES[value]}
        return value.item() if isinstance(value, np.generic) else value


def _decode(
    value: Any, arrays: list[np.ndarray], version: int, entries: list[Any]
) -> Any:
    decode = partial(_decode, arrays=arrays, version=version, entries=entries)
    if isinstance(value, list):
        return list(map(decode, value))
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag in (tables := {"array": arrays, "entry": entries, "formula": FORMULAS}):
        return tables[tag][content]  # type: ignore[index]
    if tag == "sparse":
        return sparse.csc_array(decode(content))
    if tag == "csr":
        *parts, shape = decode(content)
        return sparse.csr_array(tuple(parts), tuple(shape))
    if tag == "call":
        formula, arguments, keywords = decode(content)
        return partial(formula, *arguments, **keywords)
    items = {key: decode(item) for key, item in content.items()}
    if tag == "dict":
        return items
    entries.append(rebuilt(tag, items, version))
    return entries[-1]


def _digest(description: bytes, arrays: list[np.ndarray]) -> bytes:
    digest = hashlib.sha256(description)
    for array in arrays:
        digest.update(f"{array.dtype.str}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest().encode()


def write_filter(path: PathLike, fitted: FittedFilter, overwrite: bool) -> None:
    """Write a fitted filter, all or nothing."""
    fitted = shareable(fitted)
    try:
        tree = (encoder := _Encoder())(fitted)
    except (KeyError, TypeError):  # a basis or a solver from outside the package
        tree = (encoder := _Encoder())(replace(fitted, model=None))
    description = json.dumps(tree).encode()
    # HDF5 handles a full disk badly, so the file is put together in memory.
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["version"] = FORMAT_VERSION
        file.attrs["sha256"] = np.bytes_(_digest(description, encoder.arrays))
        file["description"] = np.frombuffer(description, np.uint8)
        group = file.create_group("arrays")
        for index, array in enumerate(encoder.arrays):
            group[str(index)] = array
    kind = OPERATOR if fitted.record.changes else FRESH_OPERATOR
    with staged(path, overwrite, kind) as draft:
        draft.write_bytes(image.getbuffer())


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
                return _decode(json.loads(description), arrays, version, [])
    except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"{name} is damaged, or is not a Maxwell operator: {error}. Copy it "
            "again, or fit and save the operator anew."
        ) from error
    raise ValueError(
        f"{name} has format version {version}, and this mne-mssss reads up to "
        f"{FORMAT_VERSION}. Upgrade mne-mssss."
    )
