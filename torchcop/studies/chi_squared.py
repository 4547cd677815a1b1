"""Do likelihood ratios follow χ²(p)? A test, and maximum likelihood fits of wider families."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special, stats

from torchcop.studies import measures

_FITTED = ("chi2_df", "chi2_df_se", "chi2_df_lower", "chi2_df_upper", "aic_chi2", "aic_gamma")


def coverage(ratios: NDArray[np.float64], n_parameters: int, level: float) -> measures.Measure:
    """The share of likelihood-ratio regions that hold θ₀."""
    return measures.share(ratios <= stats.chi2.ppf(level, n_parameters))


def compare_with_chi2(
    ratios: NDArray[np.float64], n_parameters: int, level: float
) -> dict[str, float]:
    """Columns of results.csv. Only the two fitted densities need Λ > 0, and leave the rest out."""
    test = stats.kstest(ratios, stats.chi2(n_parameters).cdf) if len(ratios) else None
    positive = ratios[ratios > 0]
    return {
        **measures.mean(ratios).columns("mean_lr"),
        **coverage(ratios, n_parameters, level).columns("coverage"),
        "ks_statistic": float(test.statistic) if test else math.nan,
        "ks_pvalue": float(test.pvalue) if test else math.nan,
        **dict(zip(_FITTED, _fit_densities(positive, level), strict=True)),
        "n_nonpositive": len(ratios) - len(positive),
    }


def _fit_densities(ratios: NDArray[np.float64], level: float) -> list[float]:
    # The gamma's shape grows without bound as the ratios become equal.
    if len(ratios) < 2 or np.log(ratios).std() < 1e-5:
        return [math.nan] * len(_FITTED)
    # The score of χ²(ν) vanishes where digamma(ν/2) is the mean of log(Λ/2).
    target = np.log(ratios / 2).mean()
    df = 2 * optimize.brentq(lambda a: special.digamma(a) - target, 1e-8, ratios.max() + 1)
    std_error = 2 / math.sqrt(len(ratios) * special.polygamma(1, df / 2))
    reach = stats.norm.ppf((1 + level) / 2) * std_error
    gamma = stats.gamma(*stats.gamma.fit(ratios, floc=0))
    aic_chi2 = 2 - 2 * stats.chi2.logpdf(ratios, df).sum()
    aic_gamma = 4 - 2 * gamma.logpdf(ratios).sum()
    return [df, std_error, df - reach, df + reach, aic_chi2, aic_gamma]
