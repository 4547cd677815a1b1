import mpmath as mp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from torchcop.numerics import normal

INTERVALS = [(-1, 2), (-40, -39), (8, 8.01), (300, normal.FAR), (-normal.FAR, -25), (-9, 0.1)]


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def with_derivatives(function, x):
    x = x.clone().requires_grad_()
    value = function(x)
    (first,) = torch.autograd.grad(value.sum(), x, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), x)
    return value.detach(), first.detach(), second


def test_log_cdf_and_its_derivatives_in_both_tails():
    z = tensor(-100, -38, -9, -1, 0, 1, 9, 30)
    with mp.workdps(250):
        ratios = [mp.npdf(v) / mp.ncdf(v) for v in z.tolist()]
        curvatures = [float(-r * (r + v)) for r, v in zip(ratios, z.tolist(), strict=True)]
    value, first, second = with_derivatives(normal.log_cdf, z)
    assert_allclose(value, special.log_ndtr(z.numpy()), rtol=1e-12)
    assert_allclose(first, [float(ratio) for ratio in ratios], rtol=1e-12)
    assert_allclose(second, curvatures, rtol=1e-7)


def test_quantile_from_log_and_its_derivatives():
    log_p = tensor(-0.5, -3, -199, -201, -800, -1e4)
    z = special.ndtri_exp(log_p.numpy())
    slope = np.sqrt(np.pi / 2) * special.erfcx(-z / np.sqrt(2))
    value, first, second = with_derivatives(normal.quantile_from_log, log_p)
    assert_allclose(value, z, rtol=1e-13)
    assert_allclose(first, slope, rtol=1e-11)
    assert_allclose(second, slope * (1 + z * slope), rtol=1e-6)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.floats(-1e5, 1e5) | st.floats(-40, 40))
def test_a_score_is_recovered_from_its_two_tails(z):
    found = normal.score_from_tails(normal.log_cdf(tensor(z)), normal.log_cdf(tensor(-z)))
    assert_allclose(found, z, rtol=1e-12, atol=1e-15)


def test_an_empty_tail_is_far_and_has_no_derivative():
    def score(tail):
        return normal.score_from_tails(tail, tail.flip(0))

    value, first, second = with_derivatives(score, tensor(normal.LOG_ZERO, 0))
    assert value.tolist() == [-normal.FAR, normal.FAR]
    assert first.tolist() == second.tolist() == [0, 0]


def test_log1mexp():
    x = tensor(-1e-100, -1e-9, -0.5, -0.6, -40, -700)
    with mp.workdps(350):
        exact = [float(mp.log(1 - mp.exp(v))) for v in x.tolist()]
    assert_allclose(normal.log1mexp(x), exact, rtol=1e-14)


def test_log_add_has_finite_derivatives_for_terms_far_apart():
    x = tensor(-2000, 0, 1, 2000)
    value, first, second = with_derivatives(lambda x: normal.log_add(x, torch.zeros_like(x)), x)
    share = special.expit(x.numpy())
    assert_allclose(value, np.logaddexp(x.numpy(), 0))
    assert_allclose(first, share)
    assert_allclose(second, share * (1 - share))


@pytest.mark.parametrize(("lower", "upper"), INTERVALS)
def test_interval_probability_and_truncated_quantiles(lower, upper):
    with mp.workdps(50):
        near, far = (upper, lower) if lower < 0 else (-lower, -upper)
        exact = float(mp.log(mp.ncdf(near) - mp.ncdf(far)))
    assert_allclose(normal.log_interval(tensor(lower), tensor(upper)), exact, rtol=1e-12)
    u = tensor(0.001, 0.3, 0.999)
    expected = stats.truncnorm(lower, upper).ppf(u.numpy())
    for deep in {True, exact < normal.SHALLOW_LOG_PROBABILITY}:
        z, log_mass = normal.truncated_quantile(tensor(lower), tensor(upper), u, deep=deep)
        assert_allclose(z, expected, rtol=1e-10)
        assert_allclose(log_mass, exact, rtol=1e-12)
