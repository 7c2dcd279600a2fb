# Sanger's rule finds the principal components in order.
seed_everything: 0

model:
  class_path: impression.classic.sanger.Sanger
  init_args:
    neurons: 3
    rate: 0.002
    halving_steps: 100000

data:
  class_path: datamodules.synthetic.LatentProcess
  init_args:
    channels: 20
    latents: 4
    decay: 0.5
    innovation: 0.866      # so that each latent has variance 1
    timesteps: 300000
    held_out_steps: 2000
