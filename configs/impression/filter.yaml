# Latents with a memory, for your own recording and with no tuning: pass --data.path FILE_OR_FOLDER.
seed_everything: 0

model:
  class_path: lit_models.impression.ImpressionFilter
  init_args:
    latents: null            # 8, or one fewer than the channels
    rate: 0.005
    basal_rate: 0.025
    anneal_steps: 1000000    # the rates fall until then; null keeps them, for a changing signal
    transition: full         # so that latents can turn into each other
    delays: 13               # a neuron's own past, which lets it resonate
    stimulus: auto           # Poisson neurons if the data are counts
    subtract_forecast: true
    excitatory: null         # a share, such as 0.8, for Dale's law
    replicas: 1
    backend: auto

data:
  class_path: datamodules.recording.Recording
  init_args:
    scaling: channel
    piece_steps: 251         # train on pieces this long, in random order
    missing: error           # or mask, or interpolate

gate:
  schedule: alternating
  open_steps: 40             # inference
  closed_steps: 3            # generation

checkpoint:
  best_by: next_r2
  best_is: highest

trainer:
  max_epochs: 1              # a pass repeats the training part until it has a million timesteps
