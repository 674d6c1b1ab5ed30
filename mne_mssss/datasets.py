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
_GITHUB = "https://raw.githubusercontent.com/mne-tools"
_TESTING = f"{_GITHUB}/mne-testing-data/e31ecb0ab137b3d89c938d0985d42f1d2ffb2bad"
_SSS = f"{_TESTING}/SSS"
_PYTHON = (
    f"{_GITHUB}/mne-python/8aa8dec45a522363be02cba78d0856442b208067/mne/io/tests/data"
)

# The folder that each file comes from, and its SHA-256.
_FILES = {
    "neuromag/141027.dat": (
        _SSS,
        "c8ac9ce61493962a8f3ac8ba6db6329a8d8d2c4a3c570afea269d5615d8c75e5",
    ),
    "neuromag/141027_cropped_90Hz_raw.fif": (
        _SSS,
        "a30e14685e82059a8d997d1720a91329fb2c3baafec61dd3e3fd49dc05b14142",
    ),
    "neuromag/ct_sparse_mgh.fif": (
        _SSS,
        "116e414f346ba011b17c18357cd13f94ed2b5dacdac520dac2dd4d897f93f142",
    ),
    "neuromag/sss_cal_mgh.dat": (
        _SSS,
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
    "neuromag/test_move_anon_erm_raw.fif": (
        _SSS,
        "ca2d5b5e02792b7f5c0e670833aea6116f888f9df82eef1283298cebcd5de48c",
    ),
    "neuromag/test_move_anon_erm_devOrigin_raw_sss.fif": (
        _SSS,
        "5838e54338509103ba988f1c6d6a39bf58b5a008c92d253605110b2eec560efb",
    ),
    "neuromag/test_move_anon_erm_fineCal_raw_sss.fif": (
        _SSS,
        "27cfa862869c9b5a99d16a79c27f3a16e85fabaaff8ff5f74801988e9352361f",
    ),
    "neuromag/test_move_anon_erm_crossTalk_raw_sss.fif": (
        _SSS,
        "f6a110937bb3103b025c40a62a8d9a34b8508b12f6145d39f19dac88e8a0b2f3",
    ),
    "neuromag/test_move_anon_erm_st1_raw_sss.fif": (
        _SSS,
        "1c516fb73cecdd252f2e55b5425d98c3f7937c2a13038873f539b48e965d7fac",
    ),
    "neuromag/sss_cal_3053.dat": (
        _SSS,
        "d397d3991d7ce5e6725c55b159da54fbdb0e96c98721e453aecb36f264aca93a",
    ),
    "neuromag/sss_cal_3053_3d.dat": (
        _SSS,
        "058f6b8ef21ef46368b6dc9cf1576ec54b708448cce7193b13ad0596a4889661",
    ),
    "neuromag/ct_sparse.fif": (
        _SSS,
        "5a2d207f7582f4fa1884787a562c60429ba45b4f8f424f6572198e53d3733e5a",
    ),
    "neuromag/test_move_anon_raw.pos": (
        _SSS,
        "fa46ee256d8ab1d1ec5c5bd7df967aef396050ac2c94387578c76ba4470b3dd6",
    ),
    "neuromag/sss_data.mat": (
        _SSS,
        "8ba8dcb2d868960026526293dbac57759bc784a0eb5e88c55b1ef229229683f0",
    ),
    "anatomy/sample-1280-bem.fif": (
        f"{_TESTING}/subjects/sample/bem",
        "646706532168a527bc929891a3217fdc2118ca9205c82dd414a9abab2ece0243",
    ),
    "anatomy/sample-head.fif": (
        f"{_TESTING}/subjects/sample/bem",
        "05e77e7c0cdc5901853cb94fc140f98a04ed4725b3bc5df8419f668250a6e54b",
    ),
    "anatomy/sample_audvis_trunc-trans.fif": (
        f"{_TESTING}/MEG/sample",
        "cc3cace84721aaa30b4d277a387b00a19e84890fa897bd548a153bc588e9ad47",
    ),
    "other_systems/Example_PQA160C_1001-export_anonymyze.con": (
        f"{_TESTING}/KIT",
        "3d40f5d2111cfaa62fda818ef4b58bbca422c54e6c4133a4feea57c76c0a7886",
    ),
    "other_systems/testdata_ctf_short_discontinuous.ds_raw.fif": (
        f"{_TESTING}/CTF",
        "23603a433945528aed71e4e8b7866c5593e91cee94c2fd9d9a0f81467316b765",
    ),
    "other_systems/neuromag122_test_file-raw.fif": (
        f"{_TESTING}/misc",
        "bf7d34ca74b5bbdc91e2489c9485daf221118c9240b940d18e2566bd97b35a90",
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
