# @package _global_
# Are DT's posteriors calibrated? Beside the true likelihood's, where DT is good and where it is not.
defaults:
  - override /model: anova_poisson
  - override /study: calibration

n_datasets: 500
methods: [dt, exact]
grid: {lam: [3, 1], omega: [0.7, 0.9]}
study:
  # Wider than the posteriors: a prior that swamps the data would make any likelihood look calibrated.
  prior_sd: {omega: 0.5, lam: 0.2}
