# Impression learning loses 30% of its latent layer halfway through a run, and recovers.
seed_everything: 0

model:
  class_path: lit_models.impression.Impression
  init_args:
    latents: [20]          # layer sizes above the stimulus; the stimulus size comes from the data
    rate: 0.001            # η
    noise: 0.01            # σ
    top_noise: 0.158113883 # √0.025, as in the data
    initial_leak: 0.6
    biases: none
    decoder: identity      # the text has tanh, the published results the identity
    replicas: 1
    backend: auto

data:
  class_path: datamodules.synthetic.LatentProcess
  init_args:
    channels: 100
    latents: 10            # fewer than the 14 neurons that survive, so all can be relearned
    decay: 0.975
    innovation: 0.158113883
    timesteps: 4000000     # the length of a pass
    held_out_steps: 30000

gate:
  schedule: alternating
  open_steps: 2            # inference
  closed_steps: 2          # generation

inactivation:
  events:
    - population: layer1
      share: 0.3
      start: 2000000       # timesteps
      plasticity: true

trainer:
  max_epochs: 1            # passes
