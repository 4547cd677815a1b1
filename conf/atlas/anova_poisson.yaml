# @package _global_
# One half of +experiment=atlas.
defaults:
  - override /model: anova_poisson

n_datasets: 400
grid:
  lam: [0.5, 1, 3, 10]
  omega: [0.3, 0.6, 0.8, 0.9]
