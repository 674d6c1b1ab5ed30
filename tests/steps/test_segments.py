"""Short, broken and cropped runs."""

import mne
import numpy as np
import pytest
from helpers import Known, every_method, may_warn, preset, relative_error, wandering

from mne_mssss import maxwell_filter_extended


@pytest.mark.slow
@every_method
@may_warn(Known.BIAS)
def test_short_stretches_and_annotated_nan(opm, method):
    raw = mne.concatenate_raws(
        [opm.raw.copy().crop(t, t + 4.9955) for t in (0, 5, 10, 15)]
    )
    raw.annotations.append(6, 1, "BAD_nan")
    expected = maxwell_filter_extended(raw, **preset(method, opm)).get_data()
    raw._data[5, 1520:1700] = np.nan
    for kwargs in ({"st_duration": 5}, {}):
        clean = maxwell_filter_extended(raw, **preset(method, opm), **kwargs).get_data()
        assert np.flatnonzero(np.isnan(clean).any(axis=0)).tolist() == [
            *range(1520, 1700)
        ]
    assert relative_error(clean[:, 1700:], expected[:, 1700:]) < 1e-9


def test_recording_shorter_than_the_window(opm):
    with pytest.warns(RuntimeWarning, match="windows of 20 s"):
        clean = maxwell_filter_extended(opm.raw, st_duration=60)
    assert (
        relative_error(clean, maxwell_filter_extended(opm.raw, st_duration=20)) < 1e-12
    )


def test_head_positions_beyond_a_cropped_run(opm):
    kwargs = {"head_pos": wandering(opm.raw, 8)}
    whole = maxwell_filter_extended(opm.raw, **kwargs)
    part = maxwell_filter_extended(opm.raw.copy().crop(5, 13), **kwargs)
    assert relative_error(part, whole.crop(5, 13)) < 1e-9
