# Count level by dependence, for +experiment=atlas.
mu: [1, 3, 12]
rho: [0.3, 0.6, 0.9]
