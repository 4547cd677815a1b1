import pytest
import torch

import torchcop as tc
from tests.reference import CASES, model_of


def estimate(case, method):
    arguments = model_of(case), case["theta"], case["y"], method
    return float(tc.log_likelihood(*arguments)), float(tc.monte_carlo_error(*arguments))


@pytest.mark.parametrize("method", ["ce", tc.CE(by_block=False)])
@pytest.mark.parametrize("name", ["paper_anova", "paper_ar1"])
def test_within_four_standard_errors_of_the_truth(name, method):
    value, error = estimate(CASES[name], method)
    assert abs(value - CASES[name]["exact"]) < 4 * error


@pytest.mark.parametrize("name", ["paper_anova", "five_point_series"])
def test_standard_error_is_the_spread_over_seeds(name):
    values, errors = torch.tensor([estimate(CASES[name], tc.CE(200, seed)) for seed in range(60)]).T
    assert 0.7 < values.std() / errors.mean() < 1.4


def test_averaging_by_block_has_less_noise():
    case = CASES["paper_anova"]
    assert estimate(case, tc.CE())[1] < estimate(case, tc.CE(by_block=False))[1]


def test_bad_options_and_sizes_are_refused():
    with pytest.raises(tc.InputError, match="n_jitters = 0"):
        tc.CE(n_jitters=0)
    with pytest.raises(tc.InputError, match="lower n_jitters"):
        estimate(CASES["paper_ar1"], tc.CE(n_jitters=10**7))
