import itertools

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchcop as tc
from tests.reference import load

ANOVA = tc.CopulaModel(tc.Poisson(), tc.Exchangeable(np.arange(60) // 3))


@pytest.mark.parametrize(
    "row", load("kappa_table"), ids=lambda row: f"lam={row['lam']},omega={row['omega']}"
)
def test_the_reference_table(row):
    found = tc.exact_kappa(ANOVA, {"omega": row["omega"], "lam": row["lam"]})
    assert found == pytest.approx(row["exact"], rel=1e-6)


@pytest.mark.parametrize("omega", [0.0, 0.5, 0.99])
def test_unequal_blocks_against_a_list_of_whole_datasets(omega):
    groups = np.array([0, 1, 0, 2, 0, 1])
    model = tc.CopulaModel(tc.BetaBinomial(trials=2), tc.Exchangeable(groups))
    theta = torch.tensor([omega, 0.3, 4.0], dtype=torch.float64)
    y = np.array(list(itertools.product(range(3), repeat=len(groups))))
    cuts = np.r_[-np.inf, stats.norm.ppf(stats.betabinom(2, 1.2, 2.8).cdf([0, 1])), np.inf]

    factor = np.linspace(-9, 9, 2001)
    given = np.diff(stats.norm.cdf(cuts[:, None], omega**0.5 * factor, (1 - omega) ** 0.5), axis=0)
    probabilities = torch.ones(len(y), dtype=torch.float64)
    for group in range(3):
        joint = given[y[:, groups == group]].prod(1) * stats.norm.pdf(factor)
        probabilities *= torch.from_numpy(integrate.simpson(joint, x=factor))

    rows = theta.repeat(len(y), 1).requires_grad_()
    (scores,) = torch.autograd.grad(tc.log_likelihood(model, rows, y).sum(), rows)
    hessian = torch.autograd.functional.hessian(
        lambda theta: probabilities @ tc.log_likelihood(model, theta, y), theta
    )
    expected = (hessian + scores.T * probabilities @ scores).norm().item()
    assert tc.exact_kappa(model, theta) == pytest.approx(expected, rel=1e-8)


def test_it_works_where_gradients_are_off():
    with torch.no_grad():
        assert tc.exact_kappa(ANOVA, [0.6, 1]) == pytest.approx(36.065857)


@pytest.mark.parametrize(
    ("margin", "correlation", "theta"),
    [
        (tc.Poisson(), tc.AR1(range(4)), [0.5, 2]),
        (tc.Poisson(), tc.Exchangeable([0, 0, 1, 1]), [-0.1, 2]),
        (tc.Poisson(offset=[0, 1, 0, 1]), tc.Exchangeable([0, 0, 1, 1]), [0.5, 2]),
        (tc.Gamma(), tc.Exchangeable([0, 0, 1, 1]), [0.5, 2, 1]),
        (tc.Poisson(), tc.Exchangeable([0] * 40), [0.5, 2]),
        (tc.Poisson(), tc.Exchangeable([0, 0, 1, 1]), [0.5, 1e6]),
        (tc.Poisson(), tc.Exchangeable([0, 0, 1, 1]), [1 - 1e-14, 2]),
        (tc.Binomial(), tc.Exchangeable([0, 0, 1, 1]), [1 - 1e-12, 0.5]),
        (tc.NegativeBinomial(), tc.Exchangeable([0, 0, 1, 1]), [0.5, 1e10, 0.01]),
        (tc.Binomial(), tc.Exchangeable([0] * 100_000), [0.0, 1e-15]),
    ],
)
def test_none_where_it_does_not_apply_or_is_not_cheap(margin, correlation, theta):
    assert tc.exact_kappa(tc.CopulaModel(margin, correlation), theta) is None


def test_theta_is_one_valid_point():
    with pytest.raises(tc.InputError, match="one value per parameter"):
        tc.exact_kappa(ANOVA, [[0.5, 1], [0.6, 1]])
    with pytest.raises(tc.InputError, match="lam = -1"):
        tc.exact_kappa(ANOVA, [0.5, -1])
