# @package _global_
# One half of +experiment=atlas.
defaults:
  - override /model: ar1_negbin

n_datasets: 200
grid:
  mu: [1, 3, 12]
  rho: [0.3, 0.6, 0.9]
