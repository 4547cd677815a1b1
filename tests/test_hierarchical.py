import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import torchcop as tc
from experiments import dependence

PAIRS = tc.CopulaModel(tc.Gamma(), tc.Exchangeable([0, 0, 1, 1]))


def test_counts_are_negative_binomial_and_keep_only_the_covariance_of_their_means():
    omega, mu, k = 0.8, 3.0, 2.0
    y = tc.simulate_hierarchical(PAIRS, [omega, mu, k], 10_000).numpy()
    observed = np.bincount(y[:, ::2].ravel().clip(max=12).astype(int))
    shares = np.diff(stats.nbinom(k, k / (k + mu)).cdf(np.arange(12)), prepend=0, append=1)
    assert stats.chisquare(observed, shares * observed.sum()).pvalue > 1e-3

    nodes, weights = special.roots_hermitenorm(40)
    weights /= weights.sum()
    law = stats.gamma(k, scale=mu / k)
    first = law.isf(special.ndtr(-nodes))
    second = law.isf(special.ndtr(-(omega * nodes[:, None] + (1 - omega**2) ** 0.5 * nodes)))
    covariance = (weights * first) @ second @ weights - mu**2
    for other, expected in (1, covariance), (2, 0.0):
        products = (y[:, 0] - mu) * (y[:, other] - mu)
        assert abs(products.mean() - expected) < 4 * stats.sem(products)


@pytest.mark.parametrize("mu", [2.0, 5000.0])
def test_counts_are_poisson_about_the_simulated_means(mu):
    theta = [0.5, mu, 3.0]
    means = tc.simulate(PAIRS, theta, 500, seed=4).numpy().ravel()
    y = tc.simulate_hierarchical(PAIRS, theta, 500, seed=4).numpy().ravel()
    jitter = np.random.default_rng(0).uniform(size=len(y))
    u = stats.poisson.cdf(y, means) - jitter * stats.poisson.pmf(y, means)
    assert stats.kstest(u, "uniform").pvalue > 1e-3
    assert stats.spearmanr(u, means).pvalue > 1e-3


def test_a_dataset_depends_on_the_seed_its_theta_and_its_number_alone():
    thetas = [[0.5, mu, 2.0] for mu in (1.0, 10.0, 100.0, 40.0)]
    whole = tc.simulate_hierarchical(PAIRS, thetas, 4, seed=1)
    for i, theta in enumerate(thetas):
        assert torch.equal(tc.simulate_hierarchical(PAIRS, theta, seed=1, start=i)[0], whole[i])
    assert not torch.equal(tc.simulate_hierarchical(PAIRS, thetas, 4, seed=2), whole)


def test_a_mean_that_underflows_gives_a_count_of_zero():
    theta = [0.5, 1.0, 1e-3]
    underflowed = tc.simulate(PAIRS, theta, 20) == 0
    assert underflowed.any()
    assert (tc.simulate_hierarchical(PAIRS, theta, 20)[underflowed] == 0).all()


def test_it_stays_on_the_device():
    y = tc.simulate_hierarchical(PAIRS, [0.5, 3.0, 2.0], 3, device="meta")
    assert y.is_meta and y.shape == (3, 4)


def test_the_latent_margin_must_be_gamma():
    with pytest.raises(tc.InputError, match="needs a gamma margin"):
        tc.simulate_hierarchical(tc.CopulaModel(tc.Poisson(), tc.AR1([0, 1])), [0.5, 3.0])


def test_the_dependence_figure_shows_the_ceiling_of_the_hierarchical_model(tmp_path, monkeypatch):
    monkeypatch.setattr(dependence, "OMEGAS", (0.999,))
    dependence.main(["--output", str(tmp_path), "--n-pairs", "2000"])
    table = pd.read_csv(tmp_path / "dependence.csv").set_index("model")
    hierarchical = table.loc["hierarchical"]
    ceiling = hierarchical["mu"] / (hierarchical["mu"] + hierarchical["k"])
    assert ((hierarchical["correlation"] - ceiling).abs() < 4 * hierarchical["std_error"]).all()
    assert (table.loc["direct", "correlation"] > 0.95).all()
    assert (tmp_path / "dependence.png").read_bytes().startswith(b"\x89PNG")
