margin: negbin
correlation: ar1
n: 200
theta: {rho: 0.6, mu: 12, k: 7}
