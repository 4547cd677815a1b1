import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchcop as tc
from tests.models import assert_close_to_largest, tensor
from tests.reference import CASES, model_of


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_matches_mpmath(case):
    def value(theta):
        return tc.log_likelihood(model_of(case), theta, case["y"])

    theta = tensor(case["theta"])
    assert float(value(theta)) == pytest.approx(case["dt"], rel=1e-9)
    assert_close_to_largest(torch.func.grad(value)(theta), case["dt_gradient"], 1e-6)
    assert_close_to_largest(torch.func.hessian(value)(theta), case["dt_hessian"], 1e-6)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    rho=st.floats(-0.95, 0.95),
    mu=st.floats(0.1, 2000),
    k=st.floats(0.2, 50),
    times=st.lists(st.integers(0, 40), min_size=1, max_size=12, unique=True),
    seed=st.integers(0, 99),
)
def test_matches_dense_algebra(rho, mu, k, times, seed):
    model = tc.CopulaModel(tc.NegativeBinomial(), tc.AR1(times))
    y = tc.simulate(model, [rho, mu, k], seed=seed)[0].numpy()
    law = stats.nbinom(k, k / (k + mu))
    z = stats.norm.ppf(law.cdf(y) - law.pmf(y) / 2)
    joint = stats.multivariate_normal(cov=rho ** np.abs(np.subtract.outer(times, times)))
    expected = joint.logpdf(z) - stats.norm.logpdf(z).sum() + law.logpmf(y).sum()
    assert float(tc.log_likelihood(model, [rho, mu, k], y)) == pytest.approx(expected, abs=1e-8)
