"""All the work on one visit, and the record by which a later call resumes."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np
from filelock import FileLock

from .. import __version__
from .._utils.arguments import Spelling, in_python, spelled
from .._utils.log import capture_warnings, log_level, shows_progress, warn
from .._utils.process import one_line
from .._utils.threads import call_context
from ..fit.grouping import group_visits, read_visit
from ..fit.measurements import Run
from ..fit.options import Options, resolve_options, uses_empty_room
from ..fit.run import prepare_run
from ..fit.visit import VisitFit
from ..forward.poses import MEAN
from ..io.bids import in_dataset, read_json, read_with_side_files
from ..io.derivatives import Derivative, as_json
from ..io.reading import read_file, read_recording
from ..io.writing import OutputKind, staged
from ..movement.trajectory import CHPI
from ..operator.maxwell_operator import fitted_of
from ..operator.record import digest
from ..operator.sharing import without_folders
from ..quality.methods import methods_sentences
from ..viz.filters import plot_capture
from ..wearable.capture import MotionCapture
from .components import apply_table, edits_key, read_edits
from .figures import Row, measure_run, reasons_to_review
from .outputs import Job, Output, default_names, write_outputs
from .plan import PlannedRun, PlannedVisit
from .session import Session, SessionOptions, measure_session, read_run_motion

OURS = OutputKind("file of a study", lambda _: True)  # the folder is ours alone
_SPLIT_SIZE = 2**31


@dataclass(frozen=True)
class Study:
    """What all the visits of one call have in common."""

    out: Path
    arguments: Mapping[str, Any]
    session: SessionOptions
    spelling: Spelling = in_python

    def file(self, visit: PlannedVisit, ending: str) -> Path:
        """Return one of the files that a visit has once."""
        return self.out / visit.folder / f"{visit.name}_proc-sss_{ending}"

    def tables(self, visit: PlannedVisit) -> list[Path]:
        """Return a visit's tables of components."""
        return sorted((self.out / visit.folder).glob("*_proc-sss*_components.tsv"))

    def key(self, visit: PlannedVisit, with_edits: bool = True) -> str:
        """Return what changes with a visit's inputs, arguments, edits or version."""
        values = [*self.arguments.values(), *vars(self.session).values()]
        named = [
            Path(x)
            for value in values
            for x in (value if isinstance(value, list | tuple) else [value])
            if isinstance(x, str | os.PathLike) and os.path.isfile(x)
        ]
        stats = [
            (visit.relative(x), (own := x.stat()).st_size, own.st_mtime_ns)
            for x in visit.inputs() + named
        ]
        try:
            edits: object = [
                x for file in self.tables(visit) for x in edits_key(read_edits(file))
            ]
        except ValueError as error:  # the visit will say so
            edits = str(error)
        given = sorted(self.arguments.items()), self.session, list(visit.describe())
        return digest(__version__, given, stats, with_edits and edits)

    def record(self, visit: PlannedVisit) -> dict[str, Any]:
        """Return what was last done for a visit; nothing, if that cannot be read."""
        try:
            return read_json(self.file(visit, "visit.json"))
        except (OSError, ValueError):
            return {}

    def is_done(self, visit: PlannedVisit) -> bool:
        """Tell whether a visit's outputs are all there, and up to date."""
        record = self.record(visit)
        return record.get("key") == self.key(visit) and all(
            (self.out / x).exists() for x in record["outputs"]
        )

    def save_record(self, visit: PlannedVisit, record: Mapping[str, Any]) -> None:
        """Write it at once, so that no reader sees half of it."""
        (file := self.file(visit, "visit.json")).parent.mkdir(
            parents=True, exist_ok=True
        )
        with staged(file, True, OURS) as draft:
            draft.write_text(as_json(dict(record)), "utf-8")


def failed_row(visit: PlannedVisit, run: PlannedRun, why: str) -> Row:
    """Return the row of a run that has no output."""
    own = {
        "participant_id": f"sub-{visit.subject}",
        "filename": visit.relative(run.file),
    }
    return own | {"has_failed": True, "reasons": [why]}


@dataclass
class _Prepared:
    """A run on its way: what was read of it, and the warnings so far."""

    plan: PlannedRun
    run: Run
    motion: MotionCapture | None
    warnings: list[str]


@dataclass
class _Work:
    """The work on one visit, in which no run's failure stops another run."""

    study: Study
    visit: PlannedVisit
    rows: dict[Path, Row] = field(default_factory=dict)
    outputs: list[Path] = field(default_factory=list)
    sentences: list[str] = field(default_factory=list)
    references: list[str] = field(default_factory=list)
    may_pass: bool = False  # whether a failure may not recur

    def _plain(self, text: object) -> str:
        files = [*self.visit.inputs(), *self.study.tables(self.visit)]
        return one_line(without_folders(str(text), files))

    @contextmanager
    def attempt(self, *runs: PlannedRun) -> Iterator[None]:
        """Record whatever goes wrong as the failure of some runs."""
        try:
            yield
        except Exception as error:
            is_plain = isinstance(error, ValueError | OSError | RuntimeError) and str(
                error
            )
            why = self._plain(error if is_plain else f"{type(error).__name__} {error}")
            self.may_pass |= isinstance(error, MemoryError) or bool(
                getattr(error, "errno", 0)
            )
            for run in runs:
                stale = (
                    " Its output here is of an earlier call."
                    * self._job(run).output.exists()
                )
                self.rows[run.file] = failed_row(self.visit, run, why + stale)

    def _job(self, run: PlannedRun) -> Job:
        folder, source = self.study.out / self.visit.folder, in_dataset(run.file)
        assert source is not None
        output, report, operator, positions = (
            folder / x for x in default_names(run.file)
        )
        dataset = Derivative(source, self.study.out)
        return Job(run.file, output, report, operator, None, positions, dataset=dataset)

    def _prepare(self, plan: PlannedRun, options: Options, head_pos: Any) -> _Prepared:
        with capture_warnings() as warnings:
            raw, motion = read_with_side_files(plan.file), None
            if plan.motion is not None:
                motion = read_run_motion(
                    plan.file, plan.motion, raw, self.study.session
                )
            if plan.has_coils and motion is None and head_pos == CHPI:
                try:
                    return _Prepared(
                        plan, prepare_run(raw, CHPI, options), None, warnings
                    )
                except ValueError as error:
                    warn(f"The head is not followed by its coils. {error}")
            run = prepare_run(raw, None, options, motion=motion)
        return _Prepared(plan, run, motion, warnings)

    def _sources(self, plan: PlannedRun | None, arguments: Mapping[str, Any]) -> Row:
        """Return for a sidecar the other files that an output rests on."""
        files = {
            "EmptyRoom": arguments.get("empty_room")
            and (self.study.arguments.get("empty_room") or self.visit.room),
            "Calibration": self.visit.wearable.calibration
            or arguments.get("calibration"),
            "CrossTalk": arguments.get("cross_talk"),
            "HeadCoilRun": self.visit.wearable.head,
            "MotionCapture": plan and plan.motion,
        }
        paths = {
            k: Path(x) for k, x in files.items() if isinstance(x, str | os.PathLike)
        }
        return {
            name: "bids:raw:" * x.is_relative_to(self.visit.root)
            + self.visit.relative(x)
            for name, x in paths.items()
        }

    def _write_run(
        self,
        own: _Prepared,
        fit: VisitFit,
        session: Session,
        sources: Row,
        said: list[str],
    ) -> Row:
        with capture_warnings() as warnings:
            clean, operator = fit.filter_run(own.run, False)
        fitted, job = fitted_of(operator, all_bands=True), self._job(own.plan)
        figures = session.figures
        if own.motion is not None:
            figures |= {"Motion capture": partial(plot_capture, own.motion)}
        warnings = list(
            dict.fromkeys([*said, *own.warnings, *fitted.record.warnings, *warnings])
        )
        sources = sources | {"Edits": list(fitted.record.changes)}
        output = Output(own.run.inst, clean, operator, warnings, sources, figures)
        del clean
        parts, verdict = write_outputs(
            job, output, True, self.visit.inputs(), _SPLIT_SIZE, True
        )
        assert verdict is not None and job.report and job.operator
        self.outputs += [*parts, job.report, job.operator]
        written = read_recording(parts[0])
        sentences, references = methods_sentences(
            operator, written.info["proc_history"][0]["max_info"], is_general=True
        )
        self.sentences += [*sentences[:1], *session.sentences, *sentences[1:]]
        self.references += references
        # The head's centre as the data show it, in the frame that the header gives.
        pose = np.eye(4) if (t := own.run.info["dev_head_t"]) is None else t["trans"]
        if fitted.trajectory is not None:
            pose = fitted.trajectory.mean_pose(0, own.run.inst.n_times)
        return failed_row(self.visit, own.plan, "") | {
            "has_failed": False,
            "reasons": list(map(self._plain, reasons_to_review(verdict))),
            **measure_run((own.run.inst, written), fitted, verdict, own.motion),
            "warnings": list(map(self._plain, warnings)),
            "fit_id": operator.fit_id,
            "report": job.report.relative_to(self.study.out).as_posix(),
            "centre": (pose @ np.r_[verdict.head_centre, 1])[:3].tolist(),
        }

    def _write_room(self, fit: VisitFit, room: Path, sources: Row) -> None:
        owner, source = in_dataset(self.visit.runs[0].file), in_dataset(room)
        raw = read_with_side_files(room, "empty room")
        clean, operator = fit.filter_room(raw, False)
        name = f"{self.visit.name}_task-noise_proc-sss_meg.fif"
        file = self.study.out / self.visit.folder / name
        dataset = source and Derivative(source, self.study.out, owner)
        job = Job(room, file, None, None, None, None, dataset=dataset)
        output = Output(raw, clean, operator, (), sources)
        self.outputs += write_outputs(job, output, True, [room], _SPLIT_SIZE, False)[0]

    def _filter_together(
        self,
        runs: list[_Prepared],
        number: int,
        given: dict[str, Any],
        session: Session,
        said: list[str],
    ) -> None:
        """Fit once to some runs, and write each."""
        table = self.study.file(
            self.visit, f"desc-fit{number + 1}_" * (number > 0) + "components.tsv"
        )
        read_edits(table)  # a mistake in it is told before the fit
        problems, room = list[str](), given.get("empty_room") or self.visit.room
        if room is not None and "empty_room" not in given and uses_empty_room(given):
            try:
                given = given | {"empty_room": read_with_side_files(room, "empty room")}
            except (ValueError, OSError) as error:
                problems, room = (
                    [f"The empty room is not used. {self._plain(error)}"],
                    None,
                )
        with capture_warnings():  # they are in each operator's record
            fit = VisitFit([x.run for x in runs], resolve_options(given))
        problems += apply_table(fit, table)
        self.outputs += [table] * table.exists()
        for own in runs:
            with self.attempt(own.plan):
                sources = self._sources(own.plan, given)
                self.rows[own.plan.file] = self._write_run(
                    own, fit, session, sources, said
                )
        if isinstance(room, str | os.PathLike) and not number:
            try:
                with capture_warnings():
                    self._write_room(fit, Path(room), self._sources(None, given))
            except (ValueError, RuntimeError) as error:
                problems.append(
                    f"The empty room could not be filtered. {self._plain(error)}"
                )
        rows = [x for own in runs if not (x := self.rows[own.plan.file])["has_failed"]]
        for row in rows:
            shift = np.linalg.norm(np.subtract(row["centre"], rows[0]["centre"]))
            row |= {
                "head_shift_mm": 1e3 * float(shift),
                "reasons": row["reasons"] + problems,
            }

    def _save_session(self, session: Session) -> None:
        if session.calibration is not None:
            self.outputs.append(file := self.study.file(self.visit, "sensors.tsv"))
            session.calibration.save(file, overwrite=True)
        if session.head is not None:
            self.outputs.append(file := self.study.file(self.visit, "trans.fif"))
            with staged(file, True, OURS) as draft:
                mne.write_trans(
                    draft.with_name("head-trans.fif"), session.head.dev_head_t
                )
                draft.with_name("head-trans.fif").rename(draft)

    def run(self) -> None:
        """Do all of it."""
        visit, given = (
            self.visit,
            {"destination": MEAN, **self.visit.site, **self.study.arguments},
        )
        head_pos = given.pop("head_pos", CHPI)
        for name in given.keys() & {"extended_proj", "ext_patterns"}:
            if isinstance(given[name], str):
                given[name] = read_file(given[name], "proj")
        with capture_warnings() as said:
            session = measure_session(
                visit.wearable,
                self.study.session,
                visit.runs[0].file,
                given.get("calibration"),
            )
        self._save_session(session)
        options, runs = resolve_options(given := given | session.arguments), []
        for plan in visit.runs:
            with self.attempt(plan):
                runs.append(self._prepare(plan, options, head_pos))
        # Runs at two sampling rates, or of two digitisations, cannot share a fit.
        visits = {
            k: read_visit(x.run.inst, x.plan.file)._replace(span=None)
            for k, x in enumerate(runs)
        }
        for number, group in enumerate(group_visits(visits)):
            with self.attempt(*(runs[k].plan for k in group)):
                self._filter_together(
                    [runs[k] for k in group], number, given, session, said
                )


def _without_nan(row: Row) -> Row:
    return {
        k: None if isinstance(x, float) and np.isnan(x) else x
        for k, x in row.items()
        if k != "centre"
    }


def do_visit(study: Study, visit: PlannedVisit) -> list[Row]:
    """Filter a visit, record how that went, and return its rows."""
    (folder := study.out / visit.folder).mkdir(parents=True, exist_ok=True)
    work, token = _Work(study, visit), shows_progress.set(False)
    # Another command may have been given this subject too.
    with (
        FileLock(folder / ".mne-mssss.lock"),
        spelled(study.spelling),
        log_level("error"),
    ):
        try:
            if not study.is_done(visit):
                before = study.key(visit, with_edits=False)
                with call_context("error"), work.attempt(*visit.runs):
                    work.run()
                is_final = not work.may_pass and before == study.key(
                    visit, with_edits=False
                )
                study.save_record(
                    visit,
                    {
                        "key": study.key(visit) if is_final else None,
                        "outputs": [
                            x.relative_to(study.out).as_posix() for x in work.outputs
                        ],
                        "rows": [_without_nan(work.rows[x.file]) for x in visit.runs],
                        "sentences": list(dict.fromkeys(work.sentences)),
                        "references": sorted(set(work.references)),
                    },
                )
        finally:
            shows_progress.reset(token)
    return list(study.record(visit)["rows"])
