# Count level by dependence, for +experiment=atlas.
lam: [0.5, 1, 3, 10]
omega: [0.3, 0.6, 0.8, 0.9]
