seed_everything: 0
trainer:
  accelerator: cpu
  devices: 1
  logger: false
  max_epochs: 1
  check_val_every_n_epoch: null
  enable_model_summary: false
model:
  class_path: lit_models.balance.Balance
  init_args:
    scheme: slow
    neurons: 3
    feedforward_rate: 9.0e-07
    recurrent_rate: 0.00045
    decoder_rate: 0.00045
    threshold_rate: 0.036
    firing_rate: 15.0
    trace_ms: 10.0
    stochasticity: 0.1
    initial_stochasticity: 1.0
    annealing_rate: 1.26e-06
    relative_threshold: false
    instant_inhibition: false
    weight_decay: 0.005
    initial_weights: 0.001
    stage_seconds: []
    stage_feedforward: []
    stage_recurrent: []
    pruned_share: 0.9
    prune_seconds: 0.5
    speedup: 1.0
    update_every: 1
    replicas: 1
    backend: auto
data:
  class_path: datamodules.bars.Bars
  init_args:
    size: 2
    correlation: 0.6
    patterns: 10
    held_out_patterns: 5
    step_ms: 1.0
    hold_ms: 70.0
    fade_ms: 30.0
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
