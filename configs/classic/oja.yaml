# Oja's rule finds the first principal component.
seed_everything: 0

model:
  class_path: impression.classic.oja.Oja
  init_args:
    rate: 0.0003

data:
  class_path: datamodules.synthetic.LatentProcess
  init_args:
    channels: 20
    latents: 4
    decay: 0.5
    innovation: 0.866      # so that each latent has variance 1
    timesteps: 300000
    held_out_steps: 2000
