# Impression learning on your own recording, with no tuning: pass --data.path FILE_OR_FOLDER.
# The rule is the paper's, with the options that make it suit any size and scale of data.
seed_everything: 0

model:
  class_path: lit_models.impression.Impression
  init_args:
    latents: null          # 20, or one fewer than the channels; [100, 40] makes two layers
    rate: 0.01
    normalise: true        # so that one rate suits 3 channels and 1,000
    biases: middle         # the data is centred; a top bias would drift, and shift the samples
    noise: 0.01
    noise_rate: 0.001      # each compartment learns its own noise scale,
    pooled_noise: true     # the channels one between them, so that all count alike,
    least_noise: 0.001
    most_basal_noise: 0.01 # within bounds, since basal and apical noise would feed each other
    top_variance: 0.03     # fixes the scale of the latents, well within tanh's range
    leak_rate: 0.001
    initial_leak: 0.6
    noise_free_r2: true    # R² of what predict writes
    replicas: 1
    backend: auto

data:
  class_path: datamodules.recording.Recording
  init_args:
    scaling: channel       # standardise each channel on the training part
    piece_steps: 61        # train on pieces this long, in random order
    missing: error         # or interpolate
    # variable, columns and time_axis settle what a file leaves open; see docs/data.md

gate:
  schedule: alternating
  open_steps: 2            # inference
  closed_steps: 2          # generation

checkpoint:
  best_by: r2              # with learned noise, one glitch can dominate the loss
  best_is: highest

trainer:
  max_epochs: 1            # a pass repeats the training part until it has a million timesteps
