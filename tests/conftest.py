import os
import warnings
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import mne
import pytest
from helpers import simulate
from hypothesis import Phase, settings

import mne_mssss as ms

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=8,
    database=None,
    phases=[Phase.explicit, Phase.generate],  # shrinking a whole fit takes minutes
)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


def skip_or_fail(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session", autouse=True)
def quiet_mne():
    with mne.use_log_level("warning"):
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def data():
    if not (SHARED / "data").is_dir():
        skip_or_fail("the real recordings in ../shared/data are missing")
    return SHARED / "data"


@pytest.fixture(scope="session")
def scenarios(data):
    """Return the scoreboard's module, which shares no code with the package."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(SHARED / "scoreboard")
        return __import__("scenarios")


@pytest.fixture(scope="session")
def hazards(scenarios):
    """Return the scoreboard's living subjects."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(SHARED / "scoreboard")
        return __import__("hazards")


@pytest.fixture(scope="session")
def pipeline():
    try:
        with warnings.catch_warnings(action="ignore"):
            return __import__("mne_bids_pipeline")
    except ImportError:
        skip_or_fail("MNE-BIDS-Pipeline, the [bids] extra, is not installed")


@pytest.fixture(scope="session")
def opm():
    """Return 20 s on 40 triaxial OPMs. Tests must not change it."""
    return simulate(ms.simulation.make_opm_array("triaxial", 40), 20)


@pytest.fixture(scope="session")
def squid():
    """Return 12 s on the Neuromag array. Tests must not change it."""
    return simulate(ms.simulation.make_squid_array(), 12)


@pytest.fixture
def vectorview(data):
    """Return the real empty room with shielding, EEG and a head put in it."""
    file = data / "neuromag/test_move_anon_erm_raw.fif"
    raw = mne.io.read_raw_fif(file, allow_maxshield="yes").load_data()
    info = mne.io.read_info(data / "neuromag/test-ave.fif.gz")
    raw.info["dev_head_t"] = info["dev_head_t"]
    return raw
