"""The figures show the filter's own numbers."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import Known, may_warn, with_samples

import mne_mssss as ms


def test_shielding_curve_is_the_ratio(squid):
    _, axes = plt.subplots(2, 2)
    after = with_samples(squid.raw, squid.raw.get_data() / 8)
    assert (
        ms.viz.plot_spectra(squid.raw, after, axes=axes, show=False)
        is axes[0, 0].figure
    )
    np.testing.assert_allclose(axes[1, 0].lines[0].get_ydata(), 8)
    with pytest.raises(ValueError, match="2 × 2 axes"):
        ms.viz.plot_spectra(squid.raw, after, axes=axes[0], show=False)


@may_warn(Known.NOISE_GAIN)
def test_figures_show_the_operators_numbers(opm):
    op = ms.fit_maxwell_operator(opm.raw.info, method="msss", threshold=0.05)
    _, kept, cut = ms.viz.plot_singular_values(op, show=False).axes[0].lines
    assert len(kept.get_ydata()) == op.rank == cut.get_xdata()[0] - 0.5
    assert kept.get_ydata().min() >= 0.05
    above = ms.viz.plot_geometry(op, show=False).axes[2]
    centres = [x.get_xydata()[0] for x in above.lines if x.get_marker() == "+"]
    np.testing.assert_allclose(centres, 1e3 * op.origins[:, :2])
    gain = ms.viz.plot_gain_by_depth(op, opm.raw.info, show=False).axes[0].lines[0]
    np.testing.assert_allclose(gain.get_ydata(), 1, atol=0.06)
