"""Writing all of one recording's outputs, or none."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any

import mne
from matplotlib.figure import Figure
from mne.io import BaseRaw

from .. import __version__
from .._utils.log import log_level
from .._utils.mne_private import source_files
from ..data.lazy import FilteredRaw
from ..io.bids import (
    entities,
    in_dataset,
    is_bids_name,
    read_with_side_files,
    split_name,
)
from ..io.derivatives import SIDECARS, Derivative, derivative_stem, find_derivative
from ..io.fif import write_draft
from ..io.reading import read_recording
from ..io.writing import (
    RECORDING,
    all_or_nothing,
    check_output,
    final_name,
    kind_by_contents,
)
from ..operator.file import FRESH_OPERATOR, OPERATOR
from ..operator.maxwell_operator import MaxwellOperator, fitted_of
from ..operator.sharing import without_folders
from ..quality.check import Verdict, verdict_on
from ..quality.report import fill_report

REPORT = kind_by_contents(
    "report of a Maxwell filter", rb"\s*<.*<title>\s*Maxwell filter"
)
POSITIONS = kind_by_contents("table of head positions", rb"\s*Time\s+q1\s+q2")


@dataclass(frozen=True)
class Job:
    """One recording, and where its results go."""

    source: Path
    output: Path
    report: Path | None
    operator: Path | None
    head_pos: str | None
    positions: Path | None
    motion: str | None = None
    # The derivative that the output belongs to, if its folder does not tell.
    dataset: Derivative | None = None

    @property
    def targets(self) -> list[Path]:
        """The files that the job writes, but for side files."""
        files = self.output, self.report, self.operator, self.positions
        return [x for x in files if x is not None]

    @property
    def derivative(self) -> Derivative | None:
        """The BIDS derivative that its output lies in."""
        return self.dataset or find_derivative(self.source, self.output.parent)

    def check_outputs(
        self, overwrite: bool, inputs: Sequence[Path], is_edited: bool
    ) -> None:
        """Refuse the job if any of its files cannot be written."""
        sidecars = self.derivative.side_files(self.output) if self.derivative else {}
        first = split_name(self.output, 1) if is_bids_name(self.output) else None
        for file, kind in (
            (self.output, RECORDING),
            (first, RECORDING),
            (self.report, REPORT),
            (self.operator, OPERATOR if is_edited else FRESH_OPERATOR),
            (self.positions, POSITIONS),
            *((file, SIDECARS[ending]) for ending, file in sidecars.items()),
        ):
            if file is not None:
                check_output(file, overwrite, kind, inputs)


def default_names(source: Path) -> list[str]:
    """Return the names of the output, report, operator and positions in a folder."""
    if (path := in_dataset(source)) is not None:
        stem = derivative_stem(path)
        ends = "_meg.fif", "_report.html", "_maxwell.h5", "_headpos.pos"
        return [stem + x for x in ends]
    stem = Path(source.name.removesuffix(".gz")).stem.removesuffix("_raw")
    return [stem + x for x in ("_raw_sss.fif", "_report.html", "-maxwell.h5", ".pos")]


def run_label(file: Path) -> str:
    """Return the subject and the run that a file's name gives, in words."""
    own = entities(file) if is_bids_name(file) else {}
    names = ("subject", "session", "task", "acquisition", "run")
    return ", ".join(f"{x} {own[x]}" for x in names if x in own) or file.name


@dataclass
class Output:
    """A filtered recording, and what is told of it.

    Attributes
    ----------
    raw : Raw
        As it was prepared for the filter.
    sources : dict
        For the sidecar: the other files that the result rests on.
    figures : dict of callable
        For the report: those of a wearable session.
    """

    raw: BaseRaw
    clean: FilteredRaw | None
    operator: MaxwellOperator
    warnings: Sequence[str]
    sources: Mapping[str, Any] = field(default_factory=dict)
    figures: Mapping[str, Callable[..., Figure]] = field(default_factory=dict)


def _report(
    job: Job, output: Output, clean: Path, verdict: Verdict, inputs: Sequence[Path]
) -> mne.Report:
    report = mne.Report(title=escape(f"Maxwell filter: {run_label(job.source)}"))
    files = [*inputs, *job.targets]
    files += [x.absolute() for x in files]
    said = [without_folders(x, files) for x in output.warnings]
    data = output.raw, read_recording(clean)
    fill_report(report, data, output.operator, verdict, said, session=output.figures)
    return report


def write_outputs(
    job: Job,
    output: Output,
    overwrite: bool,
    inputs: Sequence[Path],
    split_size: int,
    is_checked: bool,
) -> tuple[list[Path], Verdict | None]:
    """Return the parts of the filtered file, and any verdict. ``clean`` is let go."""
    raw, operator, derivative = output.raw, output.operator, job.derivative
    fitted, clean, output.clean = (
        fitted_of(operator, all_bands=True),
        output.clean,
        None,
    )
    naming = "bids" if is_bids_name(job.output) else "neuromag"
    assert clean is not None
    with all_or_nothing(overwrite, [*inputs, *source_files(raw)]) as drafts:
        parts = write_draft(
            clean, drafts, job.output, split_size=split_size, split_naming=naming
        )
        step = {
            "Method": operator.method,
            "Version": __version__,
            "FitID": operator.fit_id,
            "ReconstructedChannels": list(operator.bads),
            **output.sources,
        }
        if derivative is not None:
            with log_level("error"):
                read = read_with_side_files(job.source).annotations
            derivative.add_side_files(drafts, job.output, read, clean, step)
        del clean  # its memory is free for the check
        if job.positions is not None and fitted.trajectory is not None:
            with drafts.add(job.positions, POSITIONS) as draft:
                mne.chpi.write_head_pos(draft, fitted.trajectory.as_table(raw))
        if job.operator is not None:
            kind = OPERATOR if fitted.record.changes or job.dataset else FRESH_OPERATOR
            with drafts.add(job.operator, kind) as draft:
                operator.save(draft)
        verdict = verdict_on(raw, fitted) if is_checked or job.report else None
        if job.report is not None and verdict is not None:
            with log_level("warning"), drafts.add(job.report, REPORT) as draft:
                report = _report(job, output, parts[0], verdict, inputs)
                report.save(draft, open_browser=False)
    parts = [job.output.with_name(final_name(x)) for x in parts]
    if derivative and not derivative.owner and derivative.side_files(job.output):
        derivative.describe(parts)
    return parts, verdict
