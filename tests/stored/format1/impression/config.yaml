seed_everything: 0
trainer:
  accelerator: cpu
  devices: 1
  logger: false
  max_epochs: 1
  enable_model_summary: false
model:
  class_path: lit_models.impression.Impression
  init_args:
    latents:
    - 4
    - 3
    rate:
    - 0.01
    - 0.02
    noise: 0.01
    top_noise: 0.158113883
    initial_leak: 0.6
    biases: middle
    decoder: identity
    replicas: 2
    backend: auto
data:
  class_path: datamodules.synthetic.LatentProcess
  init_args:
    channels: 6
    latents: 2
    decay: 0.975
    innovation: 0.158113883
    held_out_steps: 100
    timesteps: 2000
    chunk_steps: 50000
gate:
  schedule: alternating
  open_steps: 2
  closed_steps: 2
  level: 1.0
checkpoint:
  every_seconds: 300.0
scaling:
  mode: shard
  every: 1000
  scale_rates: true
