margin: poisson
correlation: exchangeable
n_groups: 20
group_size: 3
theta: {omega: 0.7, lam: 3}
