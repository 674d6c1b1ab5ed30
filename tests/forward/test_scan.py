"""The one scan for a dipole, against least squares."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mne_mssss.forward.dipoles import dipole_spans, scan_dipoles


@given(st.integers(0, 1000), st.integers(1, 3))
def test_a_source_explains_what_least_squares_on_its_fields_does(seed, rank):
    rng = np.random.default_rng(seed)
    fields = 1e-7 * rng.normal(size=(5, 3, rank)) @ rng.normal(size=(5, rank, 20))
    patterns = rng.normal(size=(20, 4))
    fitted = [x.T @ np.linalg.lstsq(x.T, patterns, rcond=1e-3)[0] for x in fields]
    found = scan_dipoles(dipole_spans(fields), patterns)
    np.testing.assert_allclose(found, np.sum(np.square(fitted), axis=1), rtol=1e-6)
