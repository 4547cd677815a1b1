import math

import numpy as np
import pytest
from scipy import optimize, stats

from torchcop.studies.chi_squared import compare_with_chi2

RATIOS = np.random.default_rng(0).chisquare(3, 1000)


def deviance(family, *parameters):
    return -2 * family(*parameters).logpdf(RATIOS).sum()


def test_fits_equal_direct_maximisation():
    ours = compare_with_chi2(RATIOS, 3, 0.95)
    chi2 = optimize.minimize_scalar(lambda df: deviance(stats.chi2, df), (2, 4))
    gamma = optimize.minimize(
        lambda x: deviance(stats.gamma, x[0], 0, x[1]), [1.5, 2], method="Nelder-Mead"
    )
    assert ours["chi2_df"] == pytest.approx(chi2.x, rel=1e-6)
    assert ours["aic_chi2"] == pytest.approx(chi2.fun + 2, abs=1e-6)
    assert ours["aic_gamma"] == pytest.approx(gamma.fun + 4, abs=1e-3)


def test_wald_interval_follows_the_curvature():
    ours, step = compare_with_chi2(RATIOS, 3, 0.95), 1e-3
    below, at, above = (deviance(stats.chi2, ours["chi2_df"] + i * step) for i in (-1, 0, 1))
    reach = 1.959964 / math.sqrt((below - 2 * at + above) / (2 * step**2))
    assert ours["chi2_df_upper"] - ours["chi2_df"] == pytest.approx(reach, rel=1e-4)
    assert ours["chi2_df"] - ours["chi2_df_lower"] == pytest.approx(reach, rel=1e-4)


def test_only_the_right_degrees_of_freedom_pass():
    right, wrong = (compare_with_chi2(RATIOS, p, 0.95) for p in (3, 2))
    assert right["ks_pvalue"] > 0.01 and wrong["ks_pvalue"] < 1e-10
    assert right["coverage"] == np.mean(RATIOS <= 7.814728)


def test_a_negative_ratio_is_counted_and_stays_in_the_mean():
    ours = compare_with_chi2(np.append(RATIOS, -1.0), 3, 0.95)
    assert ours["n_nonpositive"] == 1
    assert ours["mean_lr"] == pytest.approx((RATIOS.sum() - 1) / 1001)
    assert ours["chi2_df"] == compare_with_chi2(RATIOS, 3, 0.95)["chi2_df"]


@pytest.mark.parametrize("ratios", [[], [2.0], [2.0, 2.0]])
def test_densities_are_not_fitted_without_variation(ratios):
    ours = compare_with_chi2(np.array(ratios), 2, 0.95)
    assert math.isnan(ours["chi2_df"]) and math.isnan(ours["aic_gamma"])
