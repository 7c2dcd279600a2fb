seed_everything: 0
trainer:
  accelerator: cpu
  devices: 1
  logger: false
  max_epochs: 1
  check_val_every_n_epoch: null
  enable_progress_bar: false
  enable_model_summary: false
model:
  class_path: impression.classic.sanger.Sanger
  init_args:
    neurons: 3
    rate: 0.002
    halving_steps: 100000
    replicas: 2
    backend: auto
    own_streams: false
data:
  class_path: datamodules.synthetic.LatentProcess
  init_args:
    channels: 6
    latents: 2
    decay: 0.5
    innovation: 0.866
    held_out_steps: 100
    rotation: 0.0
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
