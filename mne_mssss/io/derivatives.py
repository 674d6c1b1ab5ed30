"""The side files that make filtered recordings a BIDS derivative."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
from filelock import FileLock
from mne.io import BaseRaw
from mne.io.constants import FIFF
from mne_bids import BIDSPath

from .. import __version__
from .._utils.channels import find_names
from .bids import (
    DESCRIPTION,
    entities,
    find_side_file,
    in_dataset,
    inherited_json,
    is_bids_name,
    read_json,
)
from .tables import read_lines
from .writing import Drafts, OutputKind, kind_by_contents, staged

Rows = list[dict[str, str]]
_PROGRAM = "mne-mssss"
_TYPES = {
    "mag": "MEGMAG",
    "grad": "MEGGRADPLANAR",
    "ref_meg": "MEGREFMAG",
    "chpi": "HLU",
    "stim": "TRIG",
    **{x: x.upper() for x in ("eeg", "eog", "ecg", "emg", "resp", "seeg", "ecog")},
}
_UNITS = {FIFF.FIFF_UNIT_T: "T", FIFF.FIFF_UNIT_T_M: "T/m", FIFF.FIFF_UNIT_V: "V"}
_IGNORED = (
    *("*_report.html", "*_maxwell.h5", "*_headpos.pos", "maxwell_check.csv"),
    *("*_components.tsv", "*_sensors.tsv", "*_trans.fif", "*_visit.json"),
    *("quality.tsv", "quality.json", "report.html", "methods.txt"),
)
SIDECARS = {
    "meg.json": kind_by_contents("sidecar of a filtered recording", rb"\{.*mne-mssss"),
    "channels.tsv": kind_by_contents("table of channels", rb"name\t"),
    "events.tsv": kind_by_contents("table of events", rb"onset\t"),
    "events.json": kind_by_contents("description of events", rb"\s*\{"),
}
_SHARED = OutputKind("side file", lambda _: True)  # each is read before it is replaced


def as_json(content: dict[str, Any]) -> str:
    """Return the text of a side file."""
    return json.dumps(content, indent=4, ensure_ascii=False) + "\n"


def read_tsv(file: Path | None) -> Rows:
    """Return a table's rows. As for mne-bids, a quote is an ordinary character."""
    if file is None or not file.is_file() or not file.stat().st_size:
        return []
    lines = (x.rstrip("\n").split("\t") for x in read_lines(file, "BIDS side file"))
    heading, *rows = [cells for cells in lines if any(cells)] or [[]]
    return [dict(zip(heading, cells, strict=False)) for cells in rows]


def as_tsv(first: Sequence[str], rows: Rows) -> str:
    """Return the text of a table, which begins with some columns."""
    names = list(
        dict.fromkeys([*first, *(name for row in rows for name in row if name)])
    )
    cells = ([row.get(name, "n/a") for name in names] for row in rows)
    return "".join("\t".join(line) + "\n" for line in (names, *cells))


def _write(file: Path, text: str) -> None:
    with staged(file, True, _SHARED) as draft:
        draft.write_bytes(text.encode())


def _with_row(file: Path, key: str, rows: Rows) -> None:
    """Add rows to a table that several recordings share, unless it has them."""
    known = read_tsv(file)
    if new := [x for x in rows if all(x[key] != row.get(key) for row in known)]:
        _write(file, as_tsv([key], known + new))


def ignore_our_files(root: Path) -> None:
    """Tell the validator of the files that BIDS has no name for."""
    file = root / ".bidsignore"
    known = file.read_text("utf-8").splitlines() if file.exists() else []
    if new := [x for x in _IGNORED if x not in known]:
        _write(file, "\n".join([*known, *new]) + "\n")


def derivative_stem(source: BIDSPath) -> str:
    """Return how the names of a recording's outputs begin."""
    changes = {"processing": f"{source.processing or ''}sss", "split": None}
    return str(source.copy().update(**changes, suffix=None, extension=None).basename)


def _new_marks(
    before: mne.Annotations, clean: BaseRaw
) -> Iterator[tuple[float, float, str]]:
    known = set(zip(before.onset, before.description, strict=True))
    marks = clean.annotations
    for onset, duration, label in zip(
        marks.onset, marks.duration, marks.description, strict=True
    ):
        # mne-bids keeps a file's own skips.
        if (onset, label) not in known and label != "BAD_ACQ_SKIP":
            yield onset - clean.first_time, duration, " ".join(label.split())


@dataclass(frozen=True)
class Derivative:
    """The derivative dataset at ``root``, for one recording of a raw dataset."""

    source: BIDSPath
    root: Path
    # For an empty room that is filtered with a subject's runs: one of those.
    owner: BIDSPath | None = None

    @property
    def folder(self) -> Path:
        """That of the recording's visit."""
        return Path((self.owner or self.source).copy().update(root=self.root).directory)

    def side_files(self, output: Path) -> dict[str, Path]:
        """Return the side files of an output, by their endings."""
        if not is_bids_name(output) or not self.folder.exists():
            return {}
        stem = output.name.rpartition("_meg")[0]
        files = {
            x: output.with_name(f"{stem}_{x}") for x in ("meg.json", "channels.tsv")
        }
        # BIDS allows no "proc" in the name of events.
        labels = entities(output) | dict.fromkeys(("processing", "split", "space"))
        stem = BIDSPath(**labels, check=False).basename
        endings = [
            "events.tsv",
            *["events.json"] * bool(inherited_json(self.source, "events")),
        ]
        return files | {x: output.with_name(f"{stem}_{x}") for x in endings}

    def _channels(self, clean: BaseRaw, reconstructed: Sequence[str]) -> Rows:
        before = read_tsv(find_side_file(self.source, "channels.tsv"))
        places = find_names(clean.ch_names, [row.get("name", "") for row in before])
        rows = []
        for ch, kind, at in zip(
            clean.info["chs"], clean.get_channel_types(), places, strict=True
        ):
            row = {
                "type": _TYPES.get(kind, "MISC"),
                "units": _UNITS.get(ch["unit"], "n/a"),
            }
            row |= before[at] if at >= 0 else {}
            status = "bad" if ch["ch_name"] in clean.info["bads"] else "good"
            if ch["ch_name"] in reconstructed and status == "good":
                row["status_description"] = "Reconstructed by the Maxwell filter"
            rows.append(row | {"name": ch["ch_name"], "status": status})
        return rows

    def _events(self, read: mne.Annotations, clean: BaseRaw) -> Rows:
        """Return the dataset's events as they are, and the filter's annotations."""
        rows = read_tsv(table := find_side_file(self.source, "events.tsv"))
        # mne-bids takes the annotations' names from the first of these that has any.
        columns = ("trial_type", "stim_type", "value")
        named = (x for x in columns if any(row.get(x, "n/a") != "n/a" for row in rows))
        column = next(named, "trial_type")
        values = {row.get(column): row["value"] for row in rows if "value" in row}
        new = [
            {"onset": f"{onset:.6f}", "duration": f"{duration:.6f}"}
            | ({"value": values[label]} if label in values else {})
            | {column: label}
            for onset, duration, label in _new_marks(
                read[:] if table else read[:0], clean
            )
        ]
        if new and rows and not rows[0].keys() & set(columns):
            rows = [
                row | {column: "event"} for row in rows
            ]  # or mne-bids would skip them
        if new:
            rows += new
            rows.sort(key=lambda row: float(row["onset"].replace("n/a", "") or "inf"))
        # mne-bids warns of a table that is missing, and skips a row with no name.
        return rows or [{"onset": "0", "duration": "0", column: "n/a"}]

    def _sidecar(self, clean: BaseRaw, step: dict[str, Any]) -> dict[str, Any]:
        content, info = inherited_json(self.source, "meg"), clean.info
        content.pop("AssociatedEmptyRoom", None)  # its path leads into the raw dataset
        earlier = content.get("SoftwareFilters")
        source = self.source.fpath.relative_to(self.source.root).as_posix()
        return content | {
            "Description": "MEG data after a Maxwell filter.",
            "Sources": [f"bids:raw:{source.removesuffix('.pdf')}"],
            "SamplingFrequency": info["sfreq"],
            "PowerLineFrequency": info["line_freq"] or "n/a",
            "SoftwareFilters": (earlier if isinstance(earlier, dict) else {})
            | {_PROGRAM: step},
        }

    def add_side_files(
        self,
        drafts: Drafts,
        output: Path,
        read: mne.Annotations,
        clean: BaseRaw,
        step: dict[str, Any],
    ) -> None:
        """Add those of an output, whose input had the annotations ``read``."""
        texts = {
            "meg.json": as_json(self._sidecar(clean, step)),
            "channels.tsv": as_tsv(
                ("name", "type", "units"),
                self._channels(clean, step["ReconstructedChannels"]),
            ),
            "events.tsv": as_tsv(("onset", "duration"), self._events(read, clean)),
            "events.json": as_json(inherited_json(self.source, "events")),
        }
        for ending, file in self.side_files(output).items():
            with drafts.add(file, SIDECARS[ending]) as draft:
                draft.write_bytes(texts[ending].encode())

    def _common_files(self, folder: Path) -> Iterator[tuple[Path, str]]:
        raw_root = self.source.root
        raw = read_json(raw_root / DESCRIPTION)
        try:
            link = Path(os.path.relpath(raw_root, self.root)).as_posix()
        except ValueError:  # on another drive
            link = raw_root.as_uri()
        description = {
            "Name": f"{raw.get('Name', 'MEG')}, Maxwell filtered",
            "BIDSVersion": "1.9.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": _PROGRAM, "Version": __version__}],
            "DatasetLinks": {"raw": link},
        } | {key: raw[key] for key in raw.keys() & {"HEDVersion"}}
        yield self.root / DESCRIPTION, as_json(description)
        for file in raw_root.glob("participants.json"):
            yield self.root / file.name, as_json(read_json(file))
        for ending in ("coordsystem.json", "electrodes.tsv"):
            if (found := find_side_file(self.source, ending)) is not None:
                yield folder / found.name, "".join(read_lines(found, "BIDS side file"))

    def describe(self, parts: Sequence[Path]) -> None:
        """Add what is missing of the files that several recordings share."""
        source, name = self.source, f"sub-{self.source.subject}"
        visit = {"subject": source.subject, "session": source.session, "check": False}
        scans = BIDSPath(**visit, suffix="scans", extension=".tsv").basename
        # Other commands may be writing into the same dataset.
        with FileLock(self.root / f".{_PROGRAM}.lock"):
            for file, text in self._common_files(parts[0].parent):
                if not (file.exists() and file.stat().st_size):
                    _write(file, text)
            ignore_our_files(self.root)
            key, table = "participant_id", "participants.tsv"
            known = [x for x in read_tsv(source.root / table) if x.get(key) == name]
            _with_row(self.root / table, key, known[:1] or [{key: name}])
            own = f"meg/{source.basename}"
            if len(parts) > 1 and "+" in own:  # mne-bids would fail on such a list
                return
            for row in read_tsv(source.directory.parent / scans):
                if row.get("filename") in (own, own.removesuffix(".pdf")):
                    rows = [row | {"filename": f"meg/{x.name}"} for x in parts]
                    _with_row(self.folder.parent / scans, "filename", rows)


def find_derivative(source: Path, folder: Path) -> Derivative | None:
    """Return the derivative dataset that a folder for a recording's outputs is in."""
    if (path := in_dataset(source)) is None:
        return None
    root, own = (
        Path(os.path.abspath(folder)),
        path.directory.relative_to(path.root).parts,
    )
    for depth in range(len(own), 0, -1):
        if root.parts[-depth:] == own[:depth]:
            root = root.parents[depth - 1]
            break
    is_derivative = "derivatives" in root.parts[-2:]
    with suppress(OSError, ValueError):
        is_derivative = read_json(root / DESCRIPTION).get("DatasetType") == "derivative"
    return Derivative(path, root) if is_derivative else None
