"""Every use of MNE-BIDS-Pipeline's private names.

The pipeline tells MNE's filter nothing about the run, so its step is found on the
call stack. That ties this file to the one version that ``configure`` accepts.
"""

import inspect
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne

from ._utils.log import log


@dataclass(frozen=True)
class PipelineStep:
    """The local variables of the pipeline's Maxwell step for one run."""

    variables: dict[str, Any]

    @property
    def is_reference(self) -> bool:
        """Whether this run is the reference run."""
        own, reference = (
            self.variables[k] for k in ("bids_path_in", "bids_path_ref_in")
        )
        return bool(own.fpath == reference.fpath)

    def _without_chpi(self, raw: mne.io.BaseRaw, is_room: bool) -> mne.io.BaseRaw:
        if self.variables["filter_chpi"]:
            window = self.variables["cfg"].mf_mc_t_window
            mne.chpi.filter_chpi(raw, t_window=window, allow_line_only=is_room)
        return raw

    def read_reference(self) -> mne.io.BaseRaw:
        """Return the reference run as the pipeline would pass it to the filter."""
        from mne_bids_pipeline._import_data import import_experimental_data

        raw = import_experimental_data(
            cfg=self.variables["cfg"],
            bids_path_in=self.variables["bids_path_ref_in"].copy(),
            bids_path_bads_in=self.variables["bids_path_bads"],
            data_is_rest=False,
        )
        return self._without_chpi(raw, is_room=False)

    def read_empty_room(self) -> mne.io.BaseRaw | None:
        """Return the empty room that the pipeline has matched to the subject."""
        from mne_bids_pipeline._import_data import _get_noise_path, import_er_data

        cfg, bads = self.variables["cfg"], self.variables["bids_path_bads"]
        paths = _get_noise_path(
            cfg=cfg,
            subject=self.variables["subject"],
            session=self.variables["session"],
            kind="orig",
            mf_reference_run=cfg.mf_reference_run,
            mf_reference_task=cfg.mf_reference_task,
        )
        if not paths:
            log("No empty room: the data set has none, or process_empty_room is off")
            return None
        raw = import_er_data(
            cfg=cfg,
            bids_path_er_in=paths["raw_task-noise_run-None"],
            bids_path_ref_in=self.variables["bids_path_ref_in"],
            bids_path_er_bads_in=bads,
            bids_path_ref_bads_in=bads,
            prepare_maxwell_filter=True,
        )
        return self._without_chpi(raw, is_room=True)

    def add_output(self, suffix: str, extension: str) -> Path:
        """Name a file beside the filtered run, which the cache will then watch."""
        path = self.variables["bids_path_out"].copy()
        path.update(suffix=suffix, extension=extension, check=False)
        self.variables["out_files"][suffix] = path
        return Path(path.fpath)


def find_step() -> PipelineStep | None:
    """Return the pipeline step that this call is part of, if any."""
    frame = inspect.currentframe()
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if module.startswith("mne_bids_pipeline.steps"):
            if frame.f_code.co_name != "run_maxwell_filter":
                raise RuntimeError(
                    f"mne-mssss was called from {module}, a step it does not know. "
                    "Install an unmodified MNE-BIDS-Pipeline 1.10."
                )
            return PipelineStep(dict(frame.f_locals))
        frame = frame.f_back
    return None
