"""The filter as the Maxwell step of MNE-BIDS-Pipeline."""

import functools
import hashlib
import os
from importlib import metadata
from pathlib import Path
from typing import Any

import mne
import mne.preprocessing
import numpy as np

from ._pipeline_step import PipelineStep, find_step
from ._utils.threads import running
from ._version import __version__
from .filtering import maxwell_filter_extended
from .geometry.sensors import check_same_array
from .operator.fit import fit_filter
from .operator.maxwell_operator import MaxwellOperator
from .operator.options import resolve_options, uses_empty_room
from .operator.running import check_input, execute

__all__ = ["configure"]

_KEY = "mne_mssss"
_SUPPORTED = "1.10"
# What the pipeline passes itself, and the setting for each.
_OWN_SETTINGS = {
    "calibration": "mf_cal_fname",
    "cross_talk": "mf_ctc_fname",
    "st_duration": "mf_st_duration",
    "st_correlation": "mf_st_correlation",
    "destination": "mf_destination",
    "head_pos": "mf_mc",
    "extended_proj": "mf_esss",
    "ext_order": "mf_ext_order",
    "coord_frame": "mf_head_origin",
}
_DEFAULT_ORDERS = {"int_order": 8, "ext_order": 3}


class _Request:
    """The user's arguments, on their way to the pipeline's call of MNE.

    Workers do not run the config file, but they do unpickle this, which sets up
    the hook there. Without the hook MNE rejects the argument, so plain SSS can
    never run in its place. The pipeline's cache hashes the same pickle.
    """

    def __init__(self, arguments: dict[str, Any], fingerprint: str) -> None:
        self.arguments, self.fingerprint = arguments, fingerprint
        _install_hook()

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any], str]]:
        return _Request, (self.arguments, self.fingerprint)

    def __repr__(self) -> str:
        return f"<mne-mssss {self.arguments}>"


def _install_hook() -> None:
    original = mne.preprocessing.maxwell_filter
    if getattr(original, "_passes_on_to_mssss", False):
        return

    @functools.wraps(original)
    def maxwell_filter(*args: Any, **kwargs: Any) -> Any:
        if _KEY not in kwargs:
            return original(*args, **kwargs)
        return _filter(*args, **kwargs)

    maxwell_filter.__module__ = "mne.preprocessing"  # where pickle will find it
    maxwell_filter._passes_on_to_mssss = True  # type: ignore[attr-defined]
    mne.preprocessing.maxwell_filter = maxwell_filter


def _filter(raw: mne.io.BaseRaw, **kwargs: Any) -> mne.io.BaseRaw:
    request = kwargs.pop(_KEY)
    # The pipeline always passes its defaults, which small arrays cannot support.
    for name, default in _DEFAULT_ORDERS.items():
        if kwargs.get(name) == default:
            del kwargs[name]
    arguments = kwargs | request.arguments
    if (step := find_step()) is None:
        return maxwell_filter_extended(raw, **arguments)
    with running(arguments.pop("verbose", None)):
        return _filter_like_reference(raw, arguments, step)


def _filter_like_reference(
    raw: mne.io.BaseRaw, arguments: dict[str, Any], step: PipelineStep
) -> mne.io.BaseRaw:
    """Fit to the reference run, so that all runs share one model and one rank."""
    if "empty_room" not in arguments and uses_empty_room(arguments):
        arguments["empty_room"] = step.read_empty_room()
    options = resolve_options(arguments)
    reference = raw if step.is_reference else step.read_reference()
    trajectory = check_input(raw, options.time)
    fit = fit_filter(reference, options, None)
    check_same_array(fit.setup.coreg.sensors.chs, raw.info, "run", strict=True)
    clean, contents = execute(raw, fit, trajectory, preload=True)
    MaxwellOperator(contents).save(step.add_output("maxwell", ".h5"), overwrite=True)
    return clean


def _check_version() -> None:
    try:
        found = metadata.version("mne-bids-pipeline")
    except metadata.PackageNotFoundError:
        found = "none"
    if found.split(".")[:2] != _SUPPORTED.split("."):
        raise RuntimeError(
            f"mne-mssss works with MNE-BIDS-Pipeline {_SUPPORTED}, and the version "
            f"installed is {found}. Run: pip install"
            f' "mne-bids-pipeline=={_SUPPORTED}.*"'
        )


def _plain(name: str, value: Any, digest: Any) -> Any:
    """Return a value that hashes the same in every run; digest the files it names."""
    if isinstance(value, list | tuple):
        return type(value)(_plain(name, item, digest) for item in value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, str | os.PathLike):
        path = Path(value).expanduser()
        if (isinstance(value, os.PathLike) or path.suffix) and path.is_file():
            digest.update(f"{path.stat().st_size} {path.stat().st_mtime_ns}".encode())
            return str(path.resolve())
        return os.fspath(value)
    if value is None or isinstance(value, int | float):
        return value
    raise TypeError(
        f"{name} must be numbers, text or a path in a pipeline's config, not "
        f"{type(value).__name__}. Save it to a file, and pass the path."
    )


def configure(method: str = "auto", **kwargs: Any) -> dict[str, Any]:
    """Return the ``mf_extra_kws`` that make the pipeline use this package's filter.

    The filter is fitted to the reference run and applied to every run, each at its
    own head position. Each run's operator is saved beside its filtered data.

    Parameters
    ----------
    method : str
        The preset. ``"esss"``, ``"foster"`` and ``"auto"`` get the data set's empty
        room if ``process_empty_room`` is on; pass ``empty_room=None`` to do without.
    **kwargs
        More arguments of :func:`~mne_mssss.maxwell_filter_extended`, as numbers, text
        or paths. Those that the pipeline has a setting for are refused, except
        ``origin`` and ``int_order``, of which it allows only one.

    Returns
    -------
    mf_extra_kws : dict
        Assign it to that name in the config file.
    """
    _check_version()
    for name in kwargs.keys() & _OWN_SETTINGS.keys():
        raise ValueError(
            f"The pipeline passes {name} itself. Set {_OWN_SETTINGS[name]}."
        )
    if kwargs.get("st_only"):
        raise ValueError("The pipeline expects filtered data. Leave st_only out.")
    digest = hashlib.sha256(__version__.encode())
    given = sorted((kwargs | {"method": method}).items())
    arguments = {name: _plain(name, value, digest) for name, value in given}
    resolve_options({"empty_room": "the data set's"} | arguments)
    return {_KEY: _Request(arguments, digest.hexdigest())}
