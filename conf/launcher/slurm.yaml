# @package _global_
# A job array of n_shards tasks with a GPU each. A task that is pre-empted or runs out of time is
# requeued, and continues from its last saved part.
defaults:
  - override /hydra/launcher: submitit_slurm

n_shards: 4

hydra:
  mode: MULTIRUN
  sweep:
    subdir: .
  sweeper:
    params:
      shard: range(${n_shards})
  launcher:
    gpus_per_node: 1
    cpus_per_task: 4
    mem_gb: 16
    timeout_min: 240
    max_num_timeout: 20
