import math

import numpy as np
import pytest

from torchcop.studies import measures

CASES = [
    (measures.mean, np.asarray, 2.0),
    (measures.standard_deviation, np.asarray, math.sqrt(2)),
    (measures.root_mean_square, np.asarray, math.sqrt(6)),
    (measures.share, lambda x: x > 1, 2 / math.e),
]


@pytest.mark.parametrize(("measure", "prepare", "truth"), CASES)
def test_standard_error_is_the_spread_over_repeated_studies(measure, prepare, truth):
    studies = np.random.default_rng(0).gamma(2, size=(1000, 1000))  # skewed, as estimates of k are
    values, errors = np.transpose([measure(prepare(study)) for study in studies])
    assert values.mean() == pytest.approx(truth, abs=4 * values.std() / math.sqrt(len(values)))
    assert errors.mean() == pytest.approx(values.std(), rel=0.1)


@pytest.mark.parametrize(("measure", "prepare", "truth"), CASES)
def test_no_values_give_a_missing_measure(measure, prepare, truth):
    assert np.isnan(measure(prepare(np.array([])))).all()


def test_one_value_has_a_mean_but_no_spread():
    value, error = measures.mean(np.array([3.0]))
    assert value == 3 and math.isnan(error)
    assert np.isnan(measures.standard_deviation(np.array([3.0]))).all()
