# Oja's rule on a shipped stream.
model:
  class_path: examples.oja.Oja
  init_args:
    rate: 0.001

data:
  class_path: datamodules.synthetic.LatentProcess
  init_args:
    channels: 20
    latents: 3
    timesteps: 20000
    held_out_steps: 1000
