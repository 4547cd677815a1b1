"""The numbers in Hughes, "On the occasional exactness of the distributional transform
approximation for direct Gaussian copula models with discrete margins".

Each is from one simulation, and is kept as text so that it is shown to the digits printed.
"""

AR1_RATIOS = {
    "dt": {"ks_pvalue": "0.64", "chi2_df": "3.05", "aic_chi2": "4103.2", "aic_gamma": "4104.6"},
    "ce": {"ks_pvalue": "0.69", "chi2_df": "3.03", "aic_chi2": "4091.6", "aic_gamma": "4092.8"},
}
AR1_ALPHA = "0.9982"
AR1_ALPHA_INTERVAL = "0.9980 to 0.9985"
ANOVA_ALPHA = "0.996"

_OMEGAS = (0.6, 0.7, 0.8, 0.9)
_KAPPA_ROWS = {
    1: ("35", "62", "208", "6732"),
    2: ("10", "11", "72", "3016"),
    3: ("2", "7", "35", "1544"),
    4: ("1", "5", "25", "875"),
}
KAPPA = {
    (lam, omega): value
    for lam, row in _KAPPA_ROWS.items()
    for omega, value in zip(_OMEGAS, row, strict=True)
}
