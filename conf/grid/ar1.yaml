# Count level by dependence, for model=ar1_negbin.
mu: [1, 3, 6, 12]
rho: [0.3, 0.6, 0.8, 0.9]
