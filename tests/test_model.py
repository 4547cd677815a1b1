import subprocess
import sys

import pytest
import torch

import torchcop as tc
from tests.models import ANOVA, SERIES, tensor


def test_parameters_are_named_with_dependence_first():
    assert ANOVA.parameter_names == ("omega", "lam")
    assert SERIES.parameter_names == ("rho", "mu", "k")


@pytest.mark.parametrize(("model", "theta"), [(ANOVA, [0.7, 3]), (SERIES, [0.6, 12, 7])])
def test_a_dataset_depends_on_its_seed_and_number_alone(model, theta):
    y = tc.simulate(model, theta, 5000, seed=7)
    assert y[4990:].equal(tc.simulate(model, theta, 10, seed=7, start=4990))
    assert y[:3].equal(tc.simulate(model, tensor([theta] * 3), 3, seed=7))
    others = torch.cat([tc.simulate(model, theta, 100, seed) for seed in (8, 7 + 2**32, 7 + 2**64)])
    assert len(torch.cat([y[:100], others]).unique(dim=0)) == 400


def test_simulated_outcomes_come_as_often_as_their_probabilities():
    model = tc.CopulaModel(tc.Poisson(), tc.AR1([3, 0, 1]))
    outcomes, counts = tc.simulate(model, [-0.7, 0.6], 50_000).unique(dim=0, return_counts=True)
    expected = 50_000 * tc.log_likelihood(model, [-0.7, 0.6], outcomes, "exact").exp()
    assert ((counts - expected) / expected.sqrt())[expected > 20].abs().max() < 4


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tc.CopulaModel(tc.AR1([0, 1]), tc.Poisson()), "margin and then a correlation"),
        (lambda: tc.CopulaModel(tc.Poisson(offset=[0, 1]), tc.AR1([0, 1, 2])), "same rows"),
        (lambda: tc.simulate(ANOVA, [0.7, 3], 0), "n_datasets = 0"),
        (lambda: tc.simulate(ANOVA, [0.7, 3], seed=0.5), "seed = 0.5"),
        (lambda: tc.simulate(ANOVA, [[0.7, 3]] * 2, 3), "one for each"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(tc.InputError, match=message):
        build()


def test_imports_stay_light():
    program = (
        "import sys, torchcop; assert 'torch' not in sys.modules; torchcop.fit;"
        "assert not {'pandas', 'hydra', 'matplotlib', 'tensorboard'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
