seed_everything: 0
trainer:
  accelerator: cpu
  devices: 1
  logger: false
  max_epochs: 1
  check_val_every_n_epoch: null
  enable_model_summary: false
model:
  class_path: lit_models.decision.RFLO
  init_args:
    feedback: readout
    feedback_sd: 0.1
    architecture: single
    sizes:
    - 5
    rate: 0.01
    noise: 0.6
    bound: 1.0
    connection_probability: 0.3
    recurrent_gain: 0.9
    input_sd: 1.0
    readout_sd: 0.0166667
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
    variance: 0.1
    shortest: 5
    mean_extra: 200.0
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
  events:
  - population: P1
    share: 0.4
    neurons: null
    start: 100
    stop: null
    unit: timesteps
    trials: 0.5
    trial_steps: null
    plasticity: true
checkpoint:
  every_seconds: 300.0
  best_by: null
  best_is: lowest
scaling:
  mode: shard
  every: 5000
  scale_rates: true
