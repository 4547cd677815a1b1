# @package _global_
n_datasets: 1

study:
  name: surface
  resolution: 100  # values of each parameter
  parameters: []  # two names; empty takes the model's first two
  limits: {}  # name: [low, high]; a parameter left out gets a range around its estimates
