# @package _global_
# The paper's likelihood-ratio study of a negative binomial AR(1) series, plus the true likelihood.
defaults:
  - override /model: ar1_negbin
  - override /study: likelihood_ratio

n_datasets: 1000
methods: [dt, ce, exact]
