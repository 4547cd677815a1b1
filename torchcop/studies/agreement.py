"""Krippendorff's α at the interval level, for two methods that each score every dataset."""

import math

import numpy as np
from numpy.typing import NDArray

from torchcop.numerics.streams import derive_seed, uniform

_N_RESAMPLES = 2000
_RESAMPLED_AT_ONCE = 1_000_000


def interval_alpha(pairs: NDArray[np.float64]) -> NDArray[np.float64]:
    """α = 1 − mean (a − b)² / (2 s²), where s² is the variance of all 2n values.

    (..., n, 2) -> (...). NaN where every value is the same.
    """
    observed = np.square(pairs[..., 0] - pairs[..., 1]).mean(axis=-1)
    expected = 2 * pairs.var(axis=(-2, -1), ddof=1)
    return 1 - observed / np.where(expected > 0, expected, np.nan)


def agreement(pairs: NDArray[np.float64], level: float, seed: int) -> dict[str, float]:
    """α with its standard error and percentile interval, from resampling the datasets."""
    names, n = ("alpha", "alpha_se", "alpha_lower", "alpha_upper"), len(pairs)
    if n < 2:
        return dict.fromkeys(names, math.nan)
    # The project's own stream, so that a new NumPy cannot change a saved run's tables.
    stream, step = derive_seed(seed, "agreement"), max(_RESAMPLED_AT_ONCE // n, 1)
    batches = (range(_N_RESAMPLES)[i : i + step] for i in range(0, _N_RESAMPLES, step))
    alphas = np.concatenate(
        [interval_alpha(pairs[(uniform(stream, rows, n) * n).long().numpy()]) for rows in batches]
    )
    bounds = np.quantile(alphas, [(1 - level) / 2, (1 + level) / 2])
    values = (interval_alpha(pairs), alphas.std(ddof=1), *bounds)
    return dict(zip(names, map(float, values), strict=True))
