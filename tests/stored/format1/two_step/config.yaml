seed_everything: 0
trainer:
  accelerator: cpu
  devices: 1
  logger: false
  max_epochs: 1
  check_val_every_n_epoch: null
  enable_model_summary: false
model:
  class_path: lit_models.microcircuit.TwoStep
  init_args:
    batch: 7
    output_mixing: 0.1
    inter_mixing: 0.1
    apical_mixing: 0.3
    half_life: null
    layers:
    - 5
    - 2
    rate: 1.0
    basal_rates: 0.1
    to_inter_rates: 0.0004
    from_inter_rates: 0.0
    top_down_rates: 0.0
    basal_scale: 0.1
    top_down_scale: 1.0
    self_predicting: false
    transfer: softplus
    gain: 1.0
    threshold: 0.0
    replicas: 1
    backend: auto
data:
  class_path: datamodules.associations.TeacherNetwork
  init_args:
    hidden: 20
    input_scale: 2.0
    output_scale: 0.2
    gain: 1.0
    threshold: 0.0
    inputs: 4
    outputs: 2
    pattern_ms: 3.0
    smoothing_ms: 0.3
    step_ms: 0.1
    patterns: 20
    held_out_patterns: 3
    timesteps: null
    chunk_steps: 50000
gate:
  schedule: constant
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
