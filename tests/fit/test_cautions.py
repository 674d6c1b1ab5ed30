"""A filter that loses much of the brain's fields says how much."""

import re

import numpy as np
import pytest
from helpers import METHODS, Known, may_warn, simulate

import mne_mssss as ms


@pytest.fixture(scope="module")
def patch():
    """Return a recording on 32 radial sensors over one side of the head."""
    case = simulate(ms.simulation.make_opm_array("radial", 140), 20)
    places = np.array([ch["loc"][:3] for ch in case.raw.info["chs"]])
    near = np.argsort(np.linalg.norm(places - [-0.06, 0, 0.11], axis=1))[:32]
    for raw in (case.raw, case.brain):
        raw.pick(np.sort(near))
    return case


# eSSS is so ill-conditioned there that calibration errors decide its gain.
@pytest.mark.parametrize("method", [x for x in METHODS if x != "esss"])
@may_warn(
    Known.BIAS, Known.CLOSE_SPACES, Known.LOW_ORDER, Known.NOISE_GAIN, Known.DOUBT
)
def test_a_patch_of_sensors_is_told_its_loss(patch, method):
    with pytest.warns(RuntimeWarning, match=Known.LOSS) as caught:
        op = ms.fit_maxwell_operator(patch.raw, method=method)
    (stated,) = re.findall(r"keeps only (\d+) %", str([x.message for x in caught]))
    brain = patch.brain.get_data()
    kept = np.sum(op.matrix @ brain * brain) / np.sum(brain**2)
    assert kept < 0.7 and int(stated) / 100 == pytest.approx(kept, abs=0.15)
