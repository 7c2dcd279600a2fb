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
  class_path: lit_models.impression.ImpressionFilter
  init_args:
    latents: 2
    rate: 0.005
    basal_rate: 0.025
    anneal_steps: 1000000
    transition: full
    delays: 13
    stimulus: auto
    subtract_forecast: true
    excitatory: null
    replicas: 2
    backend: auto
    own_streams: false
data:
  class_path: datamodules.synthetic.LatentProcess
  init_args:
    channels: 6
    latents: 2
    decay: 0.975
    innovation: 0.15811388300841897
    held_out_steps: 100
    rotation: 0.0
    timesteps: 2000
    chunk_steps: 50000
gate:
  schedule: alternating
  open_steps: 40
  closed_steps: 3
  level: 1.0
  scope: network
  test_level: 1.0
  closed_until: 0
inactivation:
  events: []
checkpoint:
  every_seconds: 300.0
  best_by: next_r2
  best_is: highest
scaling:
  mode: shard
  every: 5000
  scale_rates: true
