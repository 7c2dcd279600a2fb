seed_everything: 0
trainer:
  accelerator: cpu
  devices: 1
  logger: false
  max_epochs: 1
  check_val_every_n_epoch: null
  enable_model_summary: false
model:
  class_path: lit_models.auditory.ContextGated
  init_args:
    variant: gated
    neurons: 3
    development_rate: 3.0e-05
    behaviour_rate: 0.001
    decision_rate: 0.0003
    noise: 0.1
    reconstruction_noise: 0.1
    decision_noise: 0.3
    threshold: 0.0
    sharpness: 5.0
    activity_cost: 0.4
    baseline_rate: 0.01
    input_sd: 0.1
    replicas: 1
    backend: auto
data:
  class_path: datamodules.tones.Tones
  init_args:
    development_trials: 100
    development_tones:
    - 8
    - 24
    stage_trials:
    - 30
    - 30
    - 30
    stage_foils:
    - - 24.0
    - - 8.0
      - 24.0
    - - 8.0
      - 12.0
      - 14.0
      - 15.0
      - 17.0
      - 18.0
      - 20.0
      - 24.0
    target: 16.0
    inputs: 33
    tuning_sd: 2.0
    held_out_trials: 50
    timesteps: null
    chunk_steps: 50000
gate:
  schedule: constant
  open_steps: 2
  closed_steps: 2
  level: 1.0
  scope: network
  test_level: 1.0
  closed_until: 100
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
