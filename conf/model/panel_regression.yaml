# Two arms followed over five visits, with a log-linear mean.
margin: negbin
correlation: ar1
n_groups: 30
group_size: 5
covariates: {visit: trend, arm: binary}
theta: {rho: 0.5, Intercept: 1.5, visit: 0.2, arm: -0.4, k: 5}
