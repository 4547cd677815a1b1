"""Rectangle probabilities by fixed, very fine rules in NumPy and SciPy."""

import numpy as np
from scipy import special, stats


def bounds(law, y):
    def score(count):
        lower, upper = law.cdf(count), law.sf(count)
        return np.where(lower < upper, stats.norm.ppf(lower), stats.norm.isf(upper))

    return score(np.asarray(y) - 1), score(np.asarray(y))


def _log_interval(a, b):
    a, b = np.where(a > 0, -b, a), np.where(a > 0, -a, b)
    log_b = special.log_ndtr(b)
    return log_b + np.log(-np.expm1(special.log_ndtr(a) - log_b))


def exchangeable(omega, groups, lower, upper):
    u, step = np.linspace(-12, 12, 12_001, retstep=True)
    total = 0.0
    for group in np.unique(groups):
        ends = [
            (end[groups == group, None] - np.sqrt(omega) * u) / np.sqrt(1 - omega)
            for end in (lower, upper)
        ]
        total += special.logsumexp(_log_interval(*ends).sum(0) + stats.norm.logpdf(u), b=step)
    return total


def ar1(rho, times, lower, upper, n_nodes=200):
    x, w = np.polynomial.legendre.leggauss(n_nodes)
    half = (upper.clip(max=12) - lower.clip(min=-12)) / 2
    nodes = lower.clip(min=-12)[:, None] + half[:, None] * (x + 1)
    log_weights = np.log(half[:, None] * w)
    forward = stats.norm.logpdf(nodes[0]) + log_weights[0]
    for t in range(1, len(times)):
        r = rho ** (times[t] - times[t - 1])
        step = -0.5 * (nodes[t] - r * nodes[t - 1, :, None]) ** 2 / (1 - r * r)
        forward = special.logsumexp(forward[:, None] + step, axis=0) + log_weights[t]
        forward -= 0.5 * np.log(2 * np.pi * (1 - r * r))
    return special.logsumexp(forward)
