import itertools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchcop as tc
from tests.correlations.examples import EXAMPLES
from tests.reference import CASES, model_of
from torchcop.correlations import CORRELATIONS

METHOD = "inclusion_exclusion"


@pytest.mark.parametrize(
    "name",
    [
        "five_point_series",
        "one_block_of_four",
        "paper_anova",
        "sparse_counts_strong_dependence",
        "near_unit_correlation",
        "zero_correlation",
        "unequal_unsorted_groups",
    ],
)
def test_reference_values(name):
    case = CASES[name]
    found = tc.log_likelihood(model_of(case), case["theta"], case["y"], METHOD)
    assert float(found) == pytest.approx(case["exact"], abs=1e-8)


@pytest.mark.parametrize("name", CORRELATIONS)
def test_every_structure_agrees_with_ghk(name):
    example = EXAMPLES[name](5)
    model, theta = tc.CopulaModel(tc.Poisson(), example.correlation), [*example.theta, 2.0]
    y = tc.simulate(model, theta, 2)
    found, sampled = (tc.log_likelihood(model, theta, y, method) for method in (METHOD, "ghk"))
    assert_allclose(found, sampled, atol=2e-3)


def test_the_largest_block_agrees_with_exact():
    model, theta, y = tc.CopulaModel(tc.Poisson(), tc.AR1(range(6))), [0.8, 2.0], [1, 2, 2, 3, 1, 0]
    assert_allclose(*(tc.log_likelihood(model, theta, y, m) for m in (METHOD, "exact")), atol=1e-6)


def test_probabilities_of_all_outcomes_sum_to_one():
    model = tc.CopulaModel(tc.Binomial(trials=2), tc.Exchangeable([0, 0, 0, 1]))
    outcomes = list(itertools.product(range(3), repeat=4))
    total = tc.log_likelihood(model, [-0.2, 0.45], outcomes, METHOD).exp().sum()
    assert float(total) == pytest.approx(1, abs=1e-10)


def test_derivatives_are_those_of_the_exact_likelihood():
    case = CASES["unequal_unsorted_groups"]
    model, theta = model_of(case), torch.tensor(case["theta"], dtype=torch.float64)
    model, y = model.subset(torch.arange(9)), case["y"][:9]
    for order in (torch.func.grad, torch.func.hessian):
        found, exact = (
            order(lambda x, method=method: tc.log_likelihood(model, x, y, method))(theta)
            for method in (METHOD, "exact")
        )
        assert_allclose(found, exact, rtol=1e-5, atol=1e-7, equal_nan=False)


def test_a_fit_reports_a_dataset_that_cancels_and_keeps_the_rest():
    case = CASES["paper_anova"]
    model, y = model_of(case), torch.tensor([case["y"]] * 2, dtype=torch.float64)
    y[1, 0] = 1000
    fit = tc.fit(model, y, METHOD)
    assert fit.converged.tolist() == [True, False]
    assert_allclose(fit.theta[0], tc.fit(model, y[0], "exact").theta, rtol=1e-3)


@pytest.mark.parametrize(
    ("correlation", "theta", "y", "words"),
    [
        (tc.AR1(range(7)), [0.5, 3], [3] * 7, r"2\^7"),
        (tc.Exchangeable(np.arange(60) // 6), [0.5, 3], [3] * 60, "10 blocks"),
        (tc.AR1(range(4)), [0.5, 1e6], [1e6] * 4, "cancel"),
        (tc.AR1(range(2)), [0.95, 3], [0, 15], "cancel"),
        (tc.AR1(range(2)), [0.5, 3], [3, 1000], "cancel"),
        (tc.AR1(range(2)), [0.0, 3], [3, 1000], "cancel"),
    ],
)
def test_what_it_cannot_do_is_refused(correlation, theta, y, words):
    with pytest.raises(tc.InputError, match=f"{words}.*exact or ghk"):
        tc.log_likelihood(tc.CopulaModel(tc.Poisson(), correlation), theta, y, METHOD)
