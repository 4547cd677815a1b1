import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import special, stats

import torchcop as tc
from tests.correlations.examples import EXAMPLES
from torchcop.correlations import CORRELATIONS

SERIES = tc.CopulaModel(tc.Poisson(), tc.AR1(range(4)))


def test_the_transform_is_its_formula():
    y, w = np.array([[0, 2, np.nan, 9], [1, 40, 3, 0]]), np.array([0.0, 0.3, 0.5, 1.0])
    expected = (1 - w) * stats.poisson.cdf(y - 1, 3) + w * stats.poisson.cdf(y, 3)
    assert_allclose(tc.distributional_transform(SERIES, [0.5, 3], y, w), expected, rtol=1e-12)


def test_the_transform_is_uniform_and_gives_the_count_back():
    y = tc.simulate(SERIES, [0.0, 0.7], 1000, seed=5)
    g = tc.distributional_transform(SERIES, [0.0, 0.7], y, seed=5)
    assert stats.kstest(g.flatten(), "uniform").pvalue > 0.001
    assert_allclose(stats.poisson.ppf(g, 0.7), y)
    assert (tc.distributional_transform(SERIES, [0.0, 0.7], y, seed=6) != g).all()


def test_a_continuous_margin_has_no_jumps():
    example = EXAMPLES["matern"](9)
    model, theta = tc.CopulaModel(tc.Gaussian(), example.correlation), [*example.theta, 1.0, 2.0]
    y = tc.simulate(model, theta)[0]
    z = (y.numpy() - 1) / 2
    assert_allclose(tc.distributional_transform(model, theta, y), special.ndtr(z), rtol=1e-12)
    expected = np.linalg.solve(np.linalg.cholesky(example.matrix(example.theta)), z)
    assert_allclose(tc.quantile_residuals(model, theta, y), expected, rtol=1e-10)


@pytest.mark.parametrize("name", CORRELATIONS)
def test_residuals_are_independent_standard_normals(name):
    example, n, n_datasets = EXAMPLES[name](12), 12, 150
    model, theta = tc.CopulaModel(tc.Poisson(), example.correlation), [*example.theta, 2.0]
    residuals = tc.quantile_residuals(model, theta, tc.simulate(model, theta, n_datasets)).numpy()
    assert stats.kstest(residuals.flatten(), "norm").pvalue > 0.001
    products = np.corrcoef(residuals.T)[np.triu_indices(n, 1)]
    assert stats.chi2.sf(n_datasets * np.square(products).sum(), len(products)) > 0.001


def test_a_residual_is_the_quantile_given_the_earlier_counts():
    """The exact likelihood gives the conditional law. The rows are not in time order."""
    model, theta, y = (
        tc.CopulaModel(tc.Poisson(), tc.AR1([9, 2, 1, 0, 4])),
        [0.9, 1.0],
        [2, 0, 0, 1, 2],
    )
    joint = tc.log_likelihood(model, theta, [[np.nan, 0, 0, 1, k] for k in range(3)], "exact")
    masses = (joint - tc.log_likelihood(model, theta, [np.nan, 0, 0, 1, np.nan], "exact")).exp()
    low, high = (tc.distributional_transform(model, theta, y, w)[4] for w in (0, 1))
    w = (tc.distributional_transform(model, theta, y)[4] - low) / (high - low)
    expected = special.ndtri(float(masses[:2].sum() + w * masses[2]))
    assert float(tc.quantile_residuals(model, theta, y)[4]) == pytest.approx(expected, abs=0.03)


def test_a_missing_count_has_no_residual_and_keeps_its_place():
    y = torch.tensor([[1, np.nan, 3, 2], [np.nan] * 4, [1, 0, 3, 2]])
    residuals = tc.quantile_residuals(SERIES, [0.8, 2], y)
    assert torch.equal(residuals.isnan(), y.isnan())
    assert_allclose(residuals[0], tc.quantile_residuals(SERIES, [0.8, 2], y[0]))


def test_an_outlier_keeps_its_size():
    residuals = tc.quantile_residuals(SERIES, [0.6, 3], [1000, 3, 3, 3])
    z = -special.ndtri_exp(stats.poisson.logpmf(1000, 3))
    assert_allclose(residuals[:2], [z, -0.6 * z / 0.8], atol=0.5)
    assert residuals.isfinite().all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"w": 1.5}, "w = 1.5"),
        ({"w": [0.5] * 3}, "w has shape"),
        ({"y": [1, 2, -1, 0]}, r"y\[2\] = -1"),
        ({"theta": [1.0, 3]}, "rho = 1"),
        ({"seed": 0.5}, "seed"),
    ],
)
def test_bad_input_is_refused(arguments, words):
    with pytest.raises(tc.InputError, match=words):
        tc.distributional_transform(SERIES, **{"theta": [0.5, 3], "y": [1, 2, 3, 0]} | arguments)
