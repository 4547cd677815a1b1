defaults:
  - schema
  - _self_
  - model: anova_poisson
  - study: kappa
  - override hydra/job_logging: none

seed: 0
n_datasets: 10000  # at each design point
methods: [dt]
method_options: {}

# How the work is done. None of these changes a result.
device: auto
chunk_size: null  # datasets in a batch; null lets the device choose
save_every: null  # datasets in a saved part; null lets the study choose
n_shards: 1
shard: 0

hydra:
  job:
    name: torchcop
    chdir: false
  output_subdir: null  # a refused run must not overwrite the folder's config
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}
  sweep:
    dir: ${hydra.run.dir}
  callbacks:
    lifecycle:
      _target_: torchcop.engine.launch.Lifecycle
  help:
    template: |
      Run a simulation study and write its tables, figures and TensorBoard events to a folder.

        python -m torchcop.run +grid=kappa
        python -m torchcop.run +grid=kappa 'grid.lam=[1,5]' n_datasets=1000 hydra.run.dir=outputs/mine
        python -m torchcop.run +experiment=anova_poisson

      Choose with model=NAME and study=NAME; add with +grid=NAME, +experiment=NAME, +launcher=NAME:

      $APP_CONFIG_GROUPS
      Override any of these with KEY=VALUE:

      $CONFIG
      --hydra-help lists Hydra's own flags.
