import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rarescan.kernels.distributions import log_two_sided_p


@given(st.floats(-1e4, 1e4))
def test_normal_tail_matches_scipy(z):
    expected = np.log(2) + stats.norm.logsf(abs(z))
    assert log_two_sided_p(np.array([z]), np.inf)[0] == pytest.approx(expected, rel=1e-10, abs=1e-12)


@given(st.floats(1e-3, 30), st.integers(1, 2_000_000))
def test_student_tail_matches_scipy(t, freedom):
    expected = np.log(2 * stats.t.sf(t, freedom))
    assert log_two_sided_p(np.array([-t]), float(freedom))[0] == pytest.approx(expected, rel=1e-6, abs=1e-7)


def test_student_tail_does_not_underflow():
    # Far out, the tail is the density times (freedom + t^2) / (freedom * t).
    expected = np.log(2 * (5000 + 1e8) / (5000 * 1e4)) + stats.t.logpdf(1e4, 5000)
    assert log_two_sided_p(np.array([1e4]), 5000.0)[0] == pytest.approx(expected, abs=1e-3)
