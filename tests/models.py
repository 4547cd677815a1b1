"""The paper's two models, and small relatives of them."""

import torch

import torchcop as tc

ANOVA = tc.CopulaModel(tc.Poisson(), tc.Exchangeable([i // 3 for i in range(60)]))
SERIES = tc.CopulaModel(tc.NegativeBinomial(), tc.AR1(range(200)))
SHORT_SERIES = tc.CopulaModel(tc.NegativeBinomial(), tc.AR1(range(30)))


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def assert_close_to_largest(actual, expected, tolerance):
    expected = torch.as_tensor(expected, dtype=torch.float64)
    assert (actual - expected).abs().max() <= tolerance * expected.abs().max()
