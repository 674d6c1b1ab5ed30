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


def test_traces_show_the_worst_window_and_maps_their_scale(opm):
    after = with_samples(opm.raw, opm.brain.get_data())
    after._data[5, 3100] = 1e-10
    line = ms.viz.plot_traces(opm.raw, after, show=False).axes[1].lines[5]
    assert line.get_xydata()[line.get_ydata().argmax()] == pytest.approx(
        [12.4, 1e5], 0.01
    )
    field = ms.simulation.magnetic_dipole_fields(opm.raw.info, [0, 0, 9], [0, 0, 1])
    uniform = 2e-12 * field / abs(field).max() * np.sign(np.sin(40 * opm.raw.times))
    before = with_samples(opm.raw, opm.brain.get_data() + uniform)
    figure = ms.viz.plot_removed(before, opm.brain, n_components=1, show=False)
    assert figure.axes[0].images[0].colorbar.vmax == pytest.approx(2000, 0.1)
