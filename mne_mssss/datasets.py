"""Small public recordings, for the tutorials, tests and benchmarks.

They are the work of the MNE-Python contributors, from their repositories
``mne-testing-data`` and ``mne-python``.
"""

import os
from pathlib import Path

import pooch

from ._utils.arguments import check_choice
from ._utils.types import PathLike

__all__ = ["fetch"]

_ENVIRONMENT = "MNE_MSSSS_DATA"

_FILES = pooch.create("", "")
_FILES.load_registry(Path(__file__).with_suffix(".txt"))


def fetch(name: str, *, cache: PathLike | None = None) -> Path:
    """Return the path of a public file, downloading it the first time.

    The environment variable ``MNE_MSSSS_DATA`` may name a folder with a local copy,
    which is read in place, or the URL of a mirror. Either holds the files under the
    names below. Every file is checked against its SHA-256.

    Parameters
    ----------
    name : str
        One of these:

        ``"neuromag/141027_cropped_90Hz_raw.fif"``, ``"neuromag/141027.dat"``
            An empty room, and its fine calibration.
        ``"neuromag/test-ave.fif.gz"``, ``"neuromag/test_erm-cov.fif"``
            Auditory and visual responses, and an empty-room covariance.
        ``"neuromag/sss_cal_mgh.dat"``, ``"neuromag/ct_sparse_mgh.fif"``
            The fine calibration and the cross-talk for those responses.
        ``"anatomy/sample-1280-bem.fif"``, ``"anatomy/sample-head.fif"``
            That subject's inner skull and scalp.
        ``"anatomy/sample_audvis_trunc-trans.fif"``
            The head-to-MRI transform for those.

        The tests use a few more, which the error for an unknown name lists.
    cache : path-like | None
        The folder for downloads. None is the user's cache folder.

    Returns
    -------
    path : Path
        The file.
    """
    check_choice("file", name, _FILES.registry)
    url, digest = _FILES.get_url(name), _FILES.registry[name]
    source = os.environ.get(_ENVIRONMENT, "")
    if source.startswith(("http://", "https://")):
        url = f"{source.rstrip('/')}/{name}"
    elif source:
        path = Path(source).expanduser() / name
        if not path.is_file():
            raise FileNotFoundError(
                f"{path} does not exist. Add it, or unset {_ENVIRONMENT}."
            )
        if pooch.file_hash(str(path)) != digest:
            raise ValueError(
                f"{path} is not the published file. Copy it again from {url}."
            )
        return path
    target = Path(cache or pooch.os_cache("mne-mssss")).expanduser() / name
    try:
        return Path(pooch.retrieve(url, digest, target.name, target.parent))
    except (OSError, ValueError) as error:
        raise OSError(
            f"Could not get {name} from {url}: {error} Try again, or set "
            f"{_ENVIRONMENT} to a folder with a copy."
        ) from error
