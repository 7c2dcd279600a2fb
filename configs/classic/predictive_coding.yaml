# Predictive coding learns the causes of its input.
seed_everything: 0

model:
  class_path: impression.classic.predictive_coding.PredictiveCoding
  init_args:
    neurons: 4
    rate: 0.003
    iterations: 4

data:
  class_path: datamodules.synthetic.LatentProcess
  init_args:
    channels: 20
    latents: 4
    decay: 0.95
    innovation: 0.312      # so that each latent has variance 1
    timesteps: 300000
    held_out_steps: 2000
