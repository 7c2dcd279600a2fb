seed_everything: 0
trainer:
  accelerator: cpu
  devices: 1
  logger: false
  max_epochs: 1
  check_val_every_n_epoch: null
  enable_model_summary: false
model:
  class_path: lit_models.task_plasticity.TaskPlasticity
  init_args:
    task: estimation
    neurons: 4
    rate: 5.0e-06
    readout_rate: 5.0e-06
    recurrent_decay: 0.0008
    input_decay: 0.0048
    bias_decay: 0.0048
    initial_bias: 0.0
    noise: 0.2
    dt: 0.01
    sharpness: 30.0
    mean_rate: 0.0015
    settling_steps: 100
    replicas: 1
    backend: auto
data:
  class_path: datamodules.angle.DriftingAngle
  init_args:
    inputs: 3
    concentration: 0.75
    centre: 0.0
    diffusion: 0.006
    trial_steps: 100000
    held_out_angles: 4
    held_out_steps: 50
    timesteps: 2000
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
