import mpmath as mp
import pytest
import torch
from numpy.testing import assert_allclose
from torch.autograd.functional import hessian, jacobian

from torchcop.numerics import special


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(35):
        yield


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def gamma_tail(shape, x, upper):
    if upper:
        return mp.log(mp.gammainc(shape, x, regularized=True))
    series = mp.hyp1f1(1, shape + 1, x, maxterms=10**6)
    return shape * mp.log(x) - x - mp.loggamma(shape + 1) + mp.log(series)


def beta_tail(a, b, p):
    series = term = mp.mpf(1)
    j = 0
    while term > mp.eps * series:
        term *= p * (a + b + j) / (a + 1 + j)
        series, j = series + term, j + 1
    return a * mp.log(p) + b * mp.log1p(-p) + mp.log(series / (a * mp.beta(a, b)))


def assert_derivatives(function, reference, point):
    n = len(point)
    orders = torch.eye(n, dtype=torch.long)
    first = [float(mp.diff(reference, point, row.tolist())) for row in orders]
    second = [[float(mp.diff(reference, point, (r + c).tolist())) for c in orders] for r in orders]
    assert_allclose(jacobian(function, tensor(*point)), first, rtol=1e-10)
    assert_allclose(hessian(function, tensor(*point)), second, rtol=1e-9)


@pytest.mark.parametrize("x", [1e-12, 0.3, 1.0, 9.999, 10.0, 57.5, 1e12])
def test_stirling_error(x):
    exact = mp.loggamma(mp.mpf(x) + 1) - (mp.mpf(x) + 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2
    assert_allclose(special.stirling_error(tensor(x)), float(exact), atol=2e-14, rtol=1e-14)


@pytest.mark.parametrize(("y", "mean"), [(1, 1e-200), (0.2, 3), (1e6, 2), (1e12, 1e12 + 3e6)])
def test_poisson_term(y, mean):
    exact = y * mp.log(mean) - mean - mp.loggamma(mp.mpf(y) + 1)
    assert_allclose(special.log_poisson_term(tensor(y), tensor(mean)), float(exact), rtol=1e-10)


@pytest.mark.parametrize(
    ("a", "b", "p"), [(1, 1, 0.5), (0.01, 7, 0.25), (3, 1e12, 2.0**-40), (1e9, 3e9 + 1e5, 0.25)]
)
def test_binomial_term(a, b, p):
    exact = mp.log(mp.binomial(mp.mpf(a) + b, a)) + a * mp.log(p) + b * mp.log1p(-p)
    found = special.log_binomial_term(*tensor(a, b, p, 1 - p))
    assert_allclose(found, float(exact), rtol=1e-11)


@pytest.mark.parametrize("shape", [1e-3, 0.5, 1.0, 30.0, 1e5])
def test_gamma_tails(shape):
    x = shape * tensor(1e-30, 0.1, 0.99, 1.0, 1.0, 1.01, 3.0, 1e4)
    upper = torch.arange(8) >= 4
    exact = [float(gamma_tail(mp.mpf(shape), mp.mpf(v), i >= 4)) for i, v in enumerate(x.tolist())]
    found = special.log_gamma_tail(torch.full_like(x, shape), x, upper)
    assert_allclose(found, exact, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize(("a", "b"), [(1e-3, 2), (0.5, 0.5), (1, 1e9), (40, 3), (2e3, 5e3)])
def test_beta_tail(a, b):
    p = a / (a + b) * tensor(1e-30, 0.1, 0.9, 1.0)
    exact = [float(beta_tail(mp.mpf(a), mp.mpf(b), mp.mpf(value))) for value in p.tolist()]
    found = special.log_beta_tail(torch.full_like(p, a), torch.full_like(p, b), p, 1 - p)
    assert_allclose(found, exact, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize(("shape", "x"), [(0.7, 0.1), (2.5, 4.0), (300.0, 250.0)])
def test_gamma_tail_derivatives_include_the_shape(shape, x):
    upper = x > shape
    assert_derivatives(
        lambda v: special.log_gamma_tail(v[0], v[1], torch.tensor(upper)),
        lambda shape, x: gamma_tail(shape, x, upper),
        (shape, x),
    )


@pytest.mark.parametrize("point", [(0.7, 2.0, 0.1), (12.0, 3.0, 0.55)])
def test_beta_tail_derivatives_include_the_shapes(point):
    assert_derivatives(lambda v: special.log_beta_tail(*v, 1 - v[2]), beta_tail, point)
