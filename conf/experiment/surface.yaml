# @package _global_
# The paper's level plots of one dataset's likelihood, plus the true likelihood.
defaults:
  - override /model: anova_poisson
  - override /study: surface

methods: [dt, ce, exact]
