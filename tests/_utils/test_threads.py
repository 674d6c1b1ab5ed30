"""Calls from several threads leave MNE's logger and the warning filters alone."""

import logging
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import mne
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import mne_mssss as ms
from mne_mssss._utils.log import warn
from mne_mssss._utils.threads import call_context


@pytest.mark.slow
@pytest.mark.parametrize("levels", [[None], ["error", None, "info"]])
def test_concurrent_fits_change_no_setting(opm, levels):
    def fit(index):
        ms.fit_maxwell_operator(opm.raw.info, verbose=levels[index % len(levels)])

    before = mne.utils.logger.level, list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        for _ in range(8):
            list(pool.map(fit, range(6)))
            assert (mne.utils.logger.level, warnings.filters) == before


def test_a_quiet_call_hides_no_warning_of_another_thread():
    entered, done = threading.Event(), threading.Event()

    def quiet_call():
        with call_context("error"):
            entered.set()
            done.wait(30)
            warn("unwanted")

    with pytest.warns(RuntimeWarning) as caught, ThreadPoolExecutor(1) as pool:
        job = pool.submit(quiet_call)
        entered.wait(30)
        with call_context():
            warn("wanted")
            done.set()
            job.result()
    assert [str(x.message) for x in caught] == ["wanted"]
    assert mne.utils.logger.level == logging.WARNING


def test_blas_is_found_and_held_at_one_thread():
    def counts():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    with threadpool_limits(2):
        with call_context():
            assert counts() == {1}
        assert counts() == {2}
