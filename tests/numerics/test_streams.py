import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from torchcop.errors import InputError
from torchcop.numerics import streams


def splitmix(state):
    state %= 2**64
    state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    state = (state ^ state >> 27) * 0x94D049BB133111EB % 2**64
    return state ^ state >> 31


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.integers(-(2**130), 2**130), st.integers(0, 2**40))
def test_int64_arithmetic_matches_splitmix_in_unbounded_integers(seed, row):
    golden = 0x9E3779B97F4A7C15
    first, second = (half ^ 2**63 for half in divmod(streams.derive_seed(seed), 2**64))
    key = splitmix(splitmix(row * golden + first) ^ second)
    expected = [((splitmix(key + j * golden) >> 12) + 0.5) / 2**52 for j in (1, 2, 3)]
    assert streams.uniform(seed, range(row, row + 1), 3).tolist() == [expected]


def test_an_entry_does_not_depend_on_the_block_asked_for():
    whole = streams.normal(3, range(50), 40)
    assert torch.equal(streams.normal(3, range(7, 30, 4), 9), whole[7:30:4, :9])


def test_uniforms_are_uniform_and_uncorrelated_along_rows_columns_and_seeds():
    u, other = (streams.uniform(seed, range(400), 250).numpy() for seed in (0, 2**32))
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-3
    for a, b in (u[1:], u[:-1]), (u[:, 1:], u[:, :-1]), (u, other):
        assert stats.pearsonr(a.ravel(), b.ravel()).pvalue > 1e-3


def test_normals_are_the_quantiles_of_the_uniforms():
    u = streams.uniform(1, range(400), 250).numpy()
    assert_allclose(streams.normal(1, range(400), 250), special.ndtri(u), rtol=1e-11)


def test_derived_seeds_depend_on_values_and_not_on_types():
    assert streams.derive_seed(1, 2.0, "a") == streams.derive_seed(np.int64(1), 2, "a")
    parts = [(1, 2), (2, 1), (12,), ("1", 2), (1, 2.5)]
    assert len({streams.derive_seed(*part) for part in parts}) == len(parts)


@pytest.mark.parametrize("seed", [1.5, "0", None, True])
def test_a_seed_must_be_a_whole_number(seed):
    with pytest.raises(InputError, match="whole number"):
        streams.uniform(seed, range(1), 1)
