"""Small public recordings, for the tutorials.

They are the work of the MNE-Python contributors, from their repositories
``mne-testing-data`` and ``mne-python``.
"""

import os
from pathlib import Path

import pooch

from ._utils.checks import check_choice
from ._utils.types import PathLike

__all__ = ["fetch"]

_ENVIRONMENT = "MNE_MSSSS_DATA"
_GITHUB = "https://raw.githubusercontent.com/mne-tools"
_TESTING = f"{_GITHUB}/mne-testing-data/e31ecb0ab137b3d89c938d0985d42f1d2ffb2bad/SSS"
_PYTHON = (
    f"{_GITHUB}/mne-python/8aa8dec45a522363be02cba78d0856442b208067/mne/io/tests/data"
)

# The folder that each file comes from, and its SHA-256.
_FILES = {
    "neuromag/141027.dat": (
        _TESTING,
        "c8ac9ce61493962a8f3ac8ba6db6329a8d8d2c4a3c570afea269d5615d8c75e5",
    ),
    "neuromag/141027_cropped_90Hz_raw.fif": (
        _TESTING,
        "a30e14685e82059a8d997d1720a91329fb2c3baafec61dd3e3fd49dc05b14142",
    ),
    "neuromag/ct_sparse_mgh.fif": (
        _TESTING,
        "116e414f346ba011b17c18357cd13f94ed2b5dacdac520dac2dd4d897f93f142",
    ),
    "neuromag/sss_cal_mgh.dat": (
        _TESTING,
        "10e2a7d784895db399f36731e3e41725ce46b5489ae6a685af095a6160fd8d0e",
    ),
    "neuromag/test-ave.fif.gz": (
        _PYTHON,
        "b2401bd644324f887f718ef1a4feb08367b3211a43c347651b9d2d6fd91e7701",
    ),
    "neuromag/test_erm-cov.fif": (
        _PYTHON,
        "21aaef11e56332fdd2a36e49f37c2885b177196cb412a71bdd87c0ccb1d2f4e1",
    ),
}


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
    cache : path-like | None
        The folder for downloads. None is the user's cache folder.

    Returns
    -------
    path : Path
        The file.
    """
    check_choice("file", name, _FILES)
    folder, digest = _FILES[name]
    url, source = f"{folder}/{Path(name).name}", os.environ.get(_ENVIRONMENT, "")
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
