# Beyond the paper: three latent layers on the spoken digits, with options like recording.yaml's.
# See speech.yaml for the data.
seed_everything: 0

model:
  class_path: lit_models.impression.Impression
  init_args:
    latents: [100, 60, 40]
    rate: 0.03
    normalise: true        # so that one rate suits 3 channels and 1,000
    biases: middle         # the data is centred; a top bias would drift, and shift the samples
    noise: 0.01
    noise_rate: 0.001      # each compartment learns its own noise scale,
    pooled_noise: true     # the channels one between them, so that all count alike,
    least_noise: 0.001
    most_basal_noise: 0.01 # within bounds, since basal and apical noise would feed each other
    top_variance: 0.1      # fixes the scale of the latents
    leak_rate: 0.001
    initial_leak: 0.6
    noise_free_r2: true    # R² of what predict writes
    replicas: 1
    backend: auto

data:
  class_path: datamodules.audio.AudioFolder
  init_args:
    scaling: channel       # standardise each band on the training set

gate:
  schedule: alternating
  open_steps: 2            # inference
  closed_steps: 2          # generation

trainer:
  max_epochs: 20           # passes over the training files
