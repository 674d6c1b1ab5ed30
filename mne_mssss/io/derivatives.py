"""The side files that make filtered recordings a BIDS derivative."""

import csv
import json
import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from mne.io import BaseRaw
from mne.io.constants import FIFF

from .. import __version__
from .._utils.channels import find_names
from .bids import (
    dataset_root,
    find_sidecar,
    is_bids_name,
    is_in_dataset,
    subject_and_session,
)
from .tables import read_lines
from .writing import Drafts, kind_by_contents, staged

Rows = list[dict[str, str]]
_DESCRIPTION, _PROGRAM = "dataset_description.json", "mne-mssss"
_TYPES = {
    "mag": "MEGMAG",
    "grad": "MEGGRADPLANAR",
    "ref_meg": "MEGREFMAG",
    "chpi": "HLU",
    "stim": "TRIG",
    **{x: x.upper() for x in ("eeg", "eog", "ecg", "emg", "misc", "resp")},
}
# A dataset's own types stand where they correct a file's, or say more.
_KEPT_TYPES = {*_TYPES.values(), "MEGGRADAXIAL", "MEGREFGRADAXIAL", "HEOG", "VEOG"}
_UNITS = {FIFF.FIFF_UNIT_T: "T", FIFF.FIFF_UNIT_T_M: "T/m", FIFF.FIFF_UNIT_V: "V"}
_IGNORED = ("*_report.html", "*_maxwell.h5", "*_headpos.pos", "maxwell_check.csv")
SIDECARS = {
    "meg.json": kind_by_contents("sidecar of a filtered recording", rb"\{.*mne-mssss"),
    "channels.tsv": kind_by_contents("table of channels", rb"name\t"),
    "events.tsv": kind_by_contents("table of events", rb"onset\t"),
    "events.json": kind_by_contents("description of events", rb"\s*\{"),
}


def _read_json(file: Path | None) -> dict[str, Any]:
    try:
        return {} if file is None else dict(json.loads(file.read_bytes()))
    except (ValueError, TypeError) as error:
        raise ValueError(f"Cannot read {file}: {error}. Correct that file.") from error


def _write_json(file: Path, content: dict[str, Any]) -> None:
    file.write_text(json.dumps(content, indent=4, ensure_ascii=False) + "\n", "utf-8")


def _read_tsv(file: Path | None) -> Rows:
    lines = [] if file is None else list(read_lines(file, "BIDS side file"))
    return list(csv.DictReader(lines, delimiter="\t", restval="n/a"))


def _write_tsv(file: Path, columns: Iterable[str], rows: Rows) -> None:
    names = [
        x for x in dict.fromkeys([*columns, *(k for row in rows for k in row)]) if x
    ]
    with file.open("w", newline="", encoding="utf-8") as handle:
        writer = csv.DictWriter(
            handle, names, "n/a", "ignore", delimiter="\t", lineterminator="\n"
        )
        writer.writeheader()
        writer.writerows(rows)


def _visit_folder(source: Path) -> Path:
    subject, session = subject_and_session(source)
    return Path(f"sub-{subject}", f"ses-{session}" if session else "", "meg")


def derivative_root(source: Path, folder: Path) -> Path | None:
    """Return the derivative dataset that a folder for a recording's outputs is in."""
    if not is_in_dataset(source):
        return None
    root, own = Path(os.path.abspath(folder)), _visit_folder(source).parts
    for depth in range(len(own), 0, -1):
        if root.parts[-depth:] == own[:depth]:
            root = root.parents[depth - 1]
            break
    with suppress(OSError, ValueError):
        return (
            root
            if _read_json(root / _DESCRIPTION).get("DatasetType") == "derivative"
            else None
        )
    return root if "derivatives" in root.parts[-2:] else None


def derivative_folder(source: Path, folder: Path) -> Path:
    """Return the subject's folder in a derivative, made if need be, or ``folder``."""
    if (root := derivative_root(source, folder)) is None:
        return folder
    own = root / _visit_folder(source)
    own.mkdir(parents=True, exist_ok=True)
    return folder / own.relative_to(os.path.abspath(folder))


def sidecar_names(source: Path, output: Path) -> dict[str, Path]:
    """Return the side files of an output, if it lies in a derivative."""
    root = derivative_root(source, output.parent)
    if (
        root is None
        or not is_bids_name(output)
        or not (root / _visit_folder(source)).exists()
    ):
        return {}
    stem = output.name.rpartition("_meg")[0]
    endings = [x for x in SIDECARS if x != "events.json" or find_sidecar(source, x)]
    return {ending: output.with_name(f"{stem}_{ending}") for ending in endings}


def _channels(source: Path, clean: BaseRaw) -> Rows:
    before = _read_tsv(find_sidecar(source, "channels.tsv"))
    places = find_names(clean.ch_names, [row.get("name", "") for row in before])
    rows = []
    for ch, kind, at in zip(
        clean.info["chs"], clean.get_channel_types(), places, strict=True
    ):
        row = dict(before[at]) if at >= 0 else {}
        if row.get("type") not in _KEPT_TYPES:
            row["type"] = _TYPES.get(kind, "MEGOTHER")
        status = "bad" if ch["ch_name"] in clean.info["bads"] else "good"
        if row.get("status") == "bad" and status == "good":
            row["status_description"] = "Reconstructed by the Maxwell filter"
        units = _UNITS.get(ch["unit"], "n/a")
        rows.append(row | {"name": ch["ch_name"], "units": units, "status": status})
    return rows


def _events(source: Path, clean: BaseRaw) -> Rows:
    """Return the dataset's events, and the annotations that they lack."""
    rows, marks = _read_tsv(find_sidecar(source, "events.tsv")), clean.annotations
    # mne-bids takes the annotations' names from the first of these that there is.
    column = next(
        (x for x in ("trial_type", "stim_type", "value") if rows and x in rows[0]),
        "trial_type",
    )

    def onset_of(row: dict[str, str]) -> float:
        return float(row["onset"].replace("n/a", "inf"))

    listed_onsets, labels = (
        np.array(list(map(onset_of, rows))),
        [x.get(column, "") for x in rows],
    )
    for onset, duration, label in zip(
        marks.onset - clean.first_time, marks.duration, marks.description, strict=True
    ):
        near = np.flatnonzero(np.abs(listed_onsets - onset) < 1 / clean.info["sfreq"])
        if not any(label.startswith(labels[k]) for k in near):
            rows.append(
                {
                    "onset": f"{onset:.6f}",
                    "duration": f"{duration:.6f}",
                    column: " ".join(label.split()),
                }
            )
    # mne-bids warns of a table that is missing or empty, and skips a row with no name.
    return sorted(rows, key=onset_of) or [
        {"onset": "0", "duration": "0", column: "n/a"}
    ]


def _sidecar(source: Path, clean: BaseRaw, step: dict[str, Any]) -> dict[str, Any]:
    content, info = _read_json(find_sidecar(source, "meg.json")), clean.info
    content.pop("AssociatedEmptyRoom", None)  # its path leads into the raw dataset
    earlier, root = content.get("SoftwareFilters"), dataset_root(source)
    assert root is not None
    return content | {
        "Description": "MEG data after a Maxwell filter.",
        "Sources": [f"bids:raw:{source.absolute().relative_to(root).as_posix()}"],
        "SamplingFrequency": info["sfreq"],
        "PowerLineFrequency": info["line_freq"] or "n/a",
        "SoftwareFilters": (earlier if isinstance(earlier, dict) else {})
        | {_PROGRAM: step},
    }


def write_sidecars(
    drafts: Drafts, source: Path, output: Path, clean: BaseRaw, step: dict[str, Any]
) -> None:
    """Add the side files of a filtered recording; ``step`` describes its filter."""
    for ending, file in sidecar_names(source, output).items():
        with drafts.add(file, SIDECARS[ending]) as draft:
            if ending == "meg.json":
                _write_json(draft, _sidecar(source, clean, step))
            elif ending == "channels.tsv":
                _write_tsv(draft, ("name", "type", "units"), _channels(source, clean))
            elif ending == "events.tsv":
                _write_tsv(draft, ("onset", "duration"), _events(source, clean))
            else:
                _write_json(draft, _read_json(find_sidecar(source, ending)))


def _list_participant(root: Path, source: Path, raw_root: Path) -> None:
    file, name = root / "participants.tsv", _visit_folder(source).parts[0]
    rows, known = (
        _read_tsv(x if x.is_file() else None) for x in (file, raw_root / file.name)
    )
    if all(row.get("participant_id") != name for row in rows):
        own = [row for row in known if row.get("participant_id") == name]
        kind = kind_by_contents(
            "table of participants", rb"(\xef\xbb\xbf)?participant_id"
        )
        with staged(file, True, kind) as draft:
            _write_tsv(
                draft, ["participant_id"], rows + (own or [{"participant_id": name}])
            )


def describe_dataset(source: Path, output: Path) -> None:
    """Add what a derivative needs besides a recording's own files; replace nothing."""
    root, raw_root = derivative_root(source, output.parent), dataset_root(source)
    if root is None or raw_root is None or not sidecar_names(source, output):
        return
    if not (root / _DESCRIPTION).exists():
        raw = _read_json(raw_root / _DESCRIPTION)
        description = {
            "Name": f"{raw.get('Name', 'MEG')}, Maxwell filtered",
            "BIDSVersion": "1.9.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": _PROGRAM, "Version": __version__}],
            "DatasetLinks": {"raw": _link(raw_root, root)},
        }
        _write_json(root / _DESCRIPTION, description)
    if not (root / ".bidsignore").exists():
        (root / ".bidsignore").write_text("\n".join(_IGNORED) + "\n", "utf-8")
    frames = find_sidecar(source, "coordsystem.json")
    if frames is not None and not output.with_name(frames.name).exists():
        shutil.copyfile(frames, output.with_name(frames.name))
    _list_participant(root, source, raw_root)


def _link(target: Path, start: Path) -> str:
    try:
        return Path(os.path.relpath(target, start)).as_posix()
    except ValueError:  # on another drive
        return target.as_uri()
