import math

import krippendorff
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from torchcop.studies.agreement import agreement, interval_alpha


def noisy_pairs(n, noise, seed=0):
    rng = np.random.default_rng(seed)
    return rng.chisquare(3, (n, 1)) + noise * rng.normal(size=(n, 2))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(n=st.integers(2, 30), noise=st.floats(0.01, 10), offset=st.floats(-3, 3))
def test_alpha_equals_the_krippendorff_package(n, noise, offset):
    pairs = noisy_pairs(n, noise) + np.array([0, offset])
    expected = krippendorff.alpha(pairs.T, level_of_measurement="interval")
    assert interval_alpha(pairs) == pytest.approx(expected, abs=1e-12)


def test_interval_matches_scipys_bootstrap():
    pairs = noisy_pairs(600, 0.5)  # large enough to be resampled in two batches
    ours = agreement(pairs, 0.95, seed=0)
    theirs = stats.bootstrap(
        pairs.T,
        lambda a, b, axis: interval_alpha(np.stack([a, b], axis=-1)),
        paired=True,
        method="percentile",
        n_resamples=4000,
        random_state=0,
    )
    assert ours["alpha_se"] == pytest.approx(theirs.standard_error, rel=0.1)
    assert (ours["alpha_lower"], ours["alpha_upper"]) == pytest.approx(
        theirs.confidence_interval, abs=0.3 * theirs.standard_error
    )


@pytest.mark.parametrize("pairs", [np.empty((0, 2)), np.array([[1.0, 2.0]]), np.ones((5, 2))])
def test_alpha_is_missing_without_variation(pairs):
    assert all(math.isnan(value) for value in agreement(pairs, 0.95, seed=0).values())
