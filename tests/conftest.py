import os
import warnings

import matplotlib
import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from helpers import simulate
from hypothesis import Phase, settings
from mne._fiff import write
from mne.io.constants import FIFF
from real_data import DATA
from scipy import sparse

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


def approx(expected, rel=None, abs=None, nan_ok=False, approx=pytest.approx):
    """Refuse values in tesla, of which pytest's absolute tolerance would pass zero."""
    values = np.abs(list(expected.values()) if isinstance(expected, dict) else expected)
    assert abs is not None or not 0 < values.max() < 1e-8, "use assert_allclose"
    return approx(expected, rel, abs, nan_ok)


pytest.approx = approx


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
    """Return the real recordings. Asking for a file that is missing skips the test."""
    return DATA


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
def minute():
    """Return 60 s on 32 triaxial OPMs. Tests must not change it."""
    return simulate(ms.simulation.make_opm_array("triaxial", 32), 60, seed=3)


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


@pytest.fixture
def neuromag():
    """Return a simulated second with what a real one has: EEG, triggers, projectors."""
    info = ms.simulation.make_squid_array(sfreq=1200.0)
    raw = simulate(info, 1.0, interference=5e-12).raw
    raw.rename_channels(lambda name: name.replace(" ", ""))
    raw.add_proj(mne.preprocessing.compute_proj_hfc(raw.info, picks="mag"))
    others = mne.create_info(
        ["EEG001", "EEG002", "STI101"], 1200.0, ["eeg", "eeg", "stim"]
    )
    values = np.random.default_rng(0).integers(5, size=(3, raw.n_times)) * [
        [1e-5],
        [1e-5],
        [1],
    ]
    raw.add_channels([mne.io.RawArray(values, others)], force_update_info=True)
    return mne.io.RawArray(raw.get_data(), raw.info, first_samp=700)


@pytest.fixture
def calibrations(neuromag, tmp_path):
    """Return a folder with made-up fine calibrations and cross-talk for that array."""
    info, rng = neuromag.copy().pick("meg").info, np.random.default_rng(0)
    turned = ms.simulation.miscalibrate(info, gain=0, angle=0.005, shift=0, seed=0)[0]
    for count in (1, 3):
        table = {
            "ch_names": info.ch_names,
            "locs": np.array([ch["loc"] for ch in turned["chs"]]),
            "imb_cals": [
                rng.normal(0, 1e-3, count)
                if kind == "grad"
                else rng.normal(1, 0.003, 1)
                for kind in info.get_channel_types()
            ],
        }
        mne.preprocessing.write_fine_calibration(tmp_path / f"cal_{count}d.dat", table)
    matrix = sparse.eye_array(306) + sum(
        sparse.diags_array(rng.normal(0, 0.005, 306 - abs(k)), offsets=k)
        for k in (-3, -1, 1, 2)
    )
    with write.start_and_end_file(tmp_path / "ct.fif") as file:
        write.start_block(file, FIFF.FIFFB_DATA_CORRECTION)
        write.write_string(file, FIFF.FIFF_COMMENT, "cross-talk compensation matrix")
        write.write_string(file, FIFF.FIFF_CREATOR, "test")
        write.write_int(file, FIFF.FIFF_MEAS_DATE, [0, 0])
        write.start_block(file, FIFF.FIFFB_CHANNEL_DECOUPLER)
        write.write_id(file, FIFF.FIFF_BLOCK_ID)
        write.write_name_list(file, FIFF.FIFF_PROJ_ITEM_CH_NAME_LIST, info.ch_names)
        write.write_float_sparse(
            file, FIFF.FIFF_DECOUPLER_MATRIX, sparse.csc_array(matrix)
        )
        write.end_block(file, FIFF.FIFFB_CHANNEL_DECOUPLER)
        write.end_block(file, FIFF.FIFFB_DATA_CORRECTION)
    return tmp_path
