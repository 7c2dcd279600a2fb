seed_everything: 0
trainer:
  accelerator: cpu
  devices: 1
  logger: false
  max_epochs: 1
  check_val_every_n_epoch: null
  enable_model_summary: false
model:
  class_path: lit_models.decision.Backpropagation
  init_args:
    longest_trial: 12
    architecture: hierarchical
    sizes:
    - 3
    - 4
    rate: 0.01
    noise: 0.01
    bound: 0.4
    connection_probability: 0.3
    recurrent_gain: 0.3
    input_sd: 0.3
    readout_sd: 0.065
    replicas: 1
    backend: auto
data:
  class_path: datamodules.dots.RandomDots
  init_args:
    trials: 20
    held_out_trials: 30
    coherences:
    - 0.0
    - 0.032
    - 0.064
    - 0.128
    - 0.256
    - 0.512
    sensitivity: 0.4
    variance: 1.0
    shortest: 5
    mean_extra: 4.0
    longest: 12
    integral_gain: 0.025
    integral_bound: 0.5
    timesteps: null
    chunk_steps: 50000
gate:
  schedule: alternating
  open_steps: 2
  closed_steps: 2
  level: 1.0
  scope: network
  test_level: 1.0
  closed_until: 0
inactivation:
  events: []
checkpoint:
  every_seconds: 300.0
  best_by: null
  best_is: lowest
scaling:
  mode: shard
  every: 5000
  scale_rates: true
