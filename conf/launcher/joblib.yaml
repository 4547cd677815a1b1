# @package _global_
# n_shards processes on this machine. They share out its cores, and take a GPU each if it has any.
defaults:
  - override /hydra/launcher: joblib

n_shards: 2

hydra:
  mode: MULTIRUN
  sweep:
    subdir: .
  sweeper:
    params:
      shard: range(${n_shards})
  launcher:
    n_jobs: ${n_shards}
    batch_size: "1"
