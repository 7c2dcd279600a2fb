# Impression learning on spoken digits: Fig. 4 of Bredenberg et al. (2021).
# Get them from https://github.com/Jakobovski/free-spoken-digit-dataset and pass
# --data.path free-spoken-digit-dataset/recordings. Any other folder of audio works too.
seed_everything: 0

model:
  class_path: lit_models.impression.Impression
  init_args:
    latents: [100, 40]     # above 128 mel bands
    rate: 0.0005           # η
    noise: 0.01            # σ
    top_noise: 0.13
    initial_leak: 0.6
    biases: middle
    decoder: identity      # tanh cannot reach the loudest bands
    replicas: 1
    backend: auto

data:
  class_path: datamodules.audio.AudioFolder
  init_args:
    scaling: overall       # divide by the training set's standard deviation

gate:
  schedule: alternating
  open_steps: 2            # inference
  closed_steps: 2          # generation

trainer:
  max_epochs: 20           # passes over the training files
