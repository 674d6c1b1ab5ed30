"""One fit, and the filter that it gives each of its runs."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import mne
import numpy as np
from mne.io import BaseRaw

from .._utils.arguments import arg
from .._utils.channels import names_where
from .._utils.log import held_back, listed, log, noting_warnings, warn
from .._utils.mne_private import set_info
from .._utils.types import Data, HeadPositions, Inst
from ..geometry.poses import MEAN, recorded_pose
from ..geometry.sensors import read_sensors
from ..movement.trajectory import (
    CHPI,
    Trajectory,
    at_rest,
    join_trajectories,
    read_movement,
)
from ..operator.fitted import FittedFilter
from ..operator.maxwell_operator import MaxwellOperator
from ..operator.on_data import run_filter
from ..operator.record import plain
from ..streaming.aligned import Aligned
from ..streaming.recording import open_recording
from ..streaming.screening import screened
from ..streaming.statistics import excerpt, flat_channels
from ..streaming.temporal import check_input
from .fit import fit_filter
from .joining import JOINT, check_alike, join_runs, run_spans
from .layout import common_layout
from .options import Options, resolve_options
from .summary import record_of, summarise

Positions = HeadPositions | Trajectory | None


@contextmanager
def in_run(index: int, is_named: bool = True) -> Iterator[None]:
    """Say in an error which run it is of."""
    try:
        yield
    except (ValueError, RuntimeError) as error:
        if is_named and type(error) in (ValueError, RuntimeError):
            error.args = (f"Run {index + 1}: {error}",)
        raise


def _bads_and_levels(
    raws: Sequence[BaseRaw], options: Options
) -> tuple[list[str], list[dict[str, float]]]:
    """Return the channels that are bad or flat in any run, and each run's offsets."""
    bads, levels = [name for raw in raws for name in raw.info["bads"]], []
    info = raws[0].info.copy()
    info["bads"] = [name for name in info["ch_names"] if name in bads]
    with held_back():
        sensors = read_sensors(info, options.sensors)
    for index, raw in enumerate(raws):
        sensors = screened(raw, sensors, options.time.skipped, f"run {index + 1}")
    names = sensors.good_names
    bads = [*info["bads"], *names_where(sensors.names, ~sensors.good)]
    for index, raw in enumerate(raws):
        with in_run(index):
            recording = open_recording(raw, names, options.time.skipped)
            if not recording.segments:
                raise ValueError(
                    f"{arg('skip_by_annotation')} covers all of it. Leave it out."
                )
            signal, level = excerpt(recording)
        levels.append(dict(zip(names, level, strict=True)))
        power = np.mean(signal**2, axis=1) * sensors.good_scale**2
        if flat := names_where(names, flat_channels(power)):
            warn(f"Reconstructing flat channels of run {index + 1}: {listed(flat)}")
            bads += flat
    return list(dict.fromkeys(bads)), levels


def _joined(
    raws: Sequence[BaseRaw], paths: Sequence[Trajectory | None], options: Options
) -> tuple[BaseRaw, Options, Trajectory | None]:
    """Return the runs as one recording, its options, and the head's path if any."""
    if options.time.st_only:
        raise ValueError(
            f"{arg('st_only', True)} applies no spatial filter, so runs have nothing "
            "to share. Filter each with maxwell_filter_extended."
        )
    poses = np.array([recorded_pose(raw.info) for raw in raws])
    moves = any(paths) or not np.allclose(poses, poses[0], rtol=0, atol=1e-9)
    destination = options.time.destination
    if destination is None or (isinstance(destination, str) and destination == MEAN):
        destination = MEAN if moves else None
    skipped = [JOINT, *options.time.skipped]
    time = replace(options.time, destination=destination, skip_by_annotation=skipped)
    own = [path or at_rest(raw) for path, raw in zip(paths, raws, strict=True)]
    return (
        join_runs(raws, *_bads_and_levels(raws, options)),
        replace(options, time=time),
        join_trajectories(run_spans(raws), own) if moves else None,
    )


def _path_in(run: Aligned[BaseRaw], path: Trajectory | None) -> Trajectory | None:
    """Return a run's head positions for the device frame that it has been put in."""
    return path and path.reframed(run.carry.placement.frame)


class Runs:
    """A filter that is fitted to a list of runs.

    Parameters
    ----------
    runs : list
        Unless they are ``joinable``, just one: Raw, loaded Epochs, Evoked or Info.
    head_pos : list
        Each run's head positions, or None.
    joinable : bool
        Whether all are to come out at one head position, and in one subspace.
    """

    def __init__(
        self,
        runs: Sequence[Data | mne.Info],
        head_pos: Sequence[Positions],
        arguments: Mapping[str, Any],
        joinable: bool = True,
    ) -> None:
        moving = next((x for x in head_pos if x is not None), None)
        options = given = resolve_options({**arguments, "head_pos": moving})
        what = f" of {len(runs)} runs in one fit," if joinable else ""
        log(f"Maxwell filtering{what} with {arg('method', options.method)}")
        check_alike(runs if joinable else ())
        paths = []
        for index, run in enumerate(runs):
            with in_run(index, joinable), held_back():  # said when the run is filtered
                check_input(run, options.time)
                paths.append(read_movement(head_pos[index], run))
        with noting_warnings() as warnings:
            inst, path, self._layout = runs[0], paths[0], None
            if joinable:
                self._layout = layout = common_layout(runs, options.time.skipped)
                alike = [layout.run(run, k + 1) for k, run in enumerate(runs)]
                paths = list(map(_path_in, alike, paths))
                inst, options, path = _joined([x.inst for x in alike], paths, options)
            self._fit = fit_filter(inst, options, path, joinable)
        seconds = [float(x.n_times / x.info["sfreq"]) for x in runs if joinable]
        self._record = replace(record_of(self._fit, given, seconds), warnings=warnings)
        self._damage = None if joinable else self._fit.solution.damage

    @property
    def is_learned(self) -> bool:
        """Whether other samples of the same visit would give another filter."""
        return self._fit.options.solver.learns

    def _aligned(
        self, inst: Inst, head_pos: Positions
    ) -> tuple[Inst, Trajectory | None]:
        """Return a recording with the sensors of the fit, and its head positions."""
        check_input(inst, self._fit.options.time)
        path = read_movement(head_pos, inst)
        if self._layout is None:
            return inst, path
        with held_back():  # the fit has said how it differs
            run = self._layout.aligned(inst, "this run")
        carry, read = run.carry, self._fit.setup.sensors.good_names
        gaps = carry.lost & carry.placement.leaves_place
        if missing := [x for x in names_where(carry.names, gaps) if x in read]:
            raise ValueError(
                f"This recording has nothing in the places of {listed(missing)}, which "
                "the filter reads. Mark them bad in the runs."
            )
        return run.inst, _path_in(run, path)

    def _filter_of(
        self,
        inst: Data | mne.Info,
        path: Trajectory | None,
        head_pos: Positions,
        is_room: bool = False,
    ) -> FittedFilter:
        time, info = self._fit.options.time, getattr(inst, "info", inst)
        if time.head_pos is not None and not is_room:
            path = path or at_rest(inst)  # so that all runs have the same channels
        fitted = summarise(self._fit, info, self._record)
        is_computed = isinstance(head_pos, Trajectory) and head_pos.coils is not None
        fitted = fitted.with_parameters(
            head_pos=CHPI if is_computed else plain(head_pos)
        )
        if path is None:
            return fitted
        return replace(fitted, movement=self._fit.following(path, inst.n_times))

    def operator(self, inst: Data | mne.Info, head_pos: Positions) -> MaxwellOperator:
        """Return a run's operator."""
        with noting_warnings() as warnings:
            fitted = self._filter_of(*self._aligned(inst, head_pos), head_pos)
        return MaxwellOperator(fitted.warned(warnings))

    def filter_run(
        self, inst: Inst, head_pos: Positions, preload: bool, is_room: bool = False
    ) -> tuple[Inst, MaxwellOperator]:
        """Return a run at the destination, and its operator."""
        with noting_warnings() as warnings:
            inst, path = self._aligned(inst, head_pos)
            fitted = self._filter_of(inst, path, head_pos, is_room)
            clean = run_filter(fitted, inst, preload, self._damage)
        return clean, MaxwellOperator(fitted.warned(warnings))

    def filter_room(
        self, room: BaseRaw, preload: bool
    ) -> tuple[BaseRaw, MaxwellOperator]:
        """Filter an empty room as if the head were in it, at its mean position."""
        room, coreg = room.copy(), self._fit.setup.coreg
        transform = coreg.info["dev_head_t"]
        # A filter that chooses anew for each position has the rank of the first run.
        if transform is not None and self._fit.harmonics is not None:
            transform = mne.Transform("meg", "head", coreg.pose)
        grade = coreg.info.compensation_grade or 0
        if grade != (room.compensation_grade or 0):
            room.apply_gradient_compensation(grade, verbose="error")
        room = self._aligned(room, None)[0]
        dig, transform = copy.deepcopy((coreg.info["dig"], transform))
        set_info(room.info, dev_head_t=transform, dig=dig)
        return self.filter_run(room, None, preload, is_room=True)
