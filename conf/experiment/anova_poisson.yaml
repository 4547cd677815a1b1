# @package _global_
# The paper's likelihood-ratio study of Poisson counts in groups of three, plus the true likelihood.
defaults:
  - override /model: anova_poisson
  - override /study: likelihood_ratio

n_datasets: 1000
methods: [dt, ce, exact]
