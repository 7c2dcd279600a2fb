# NVI* on the spoken digits: Fig. 4b of Bredenberg et al. (2021). See speech.yaml for the data.
# The rate is the best of the search that `reproduce impression` runs.
seed_everything: 0

model:
  class_path: lit_models.impression.NVI
  init_args:
    latents: [100, 40]     # above 128 mel bands
    rate: 1.0e-5           # η
    basal_rate: null       # one rate for all synapses, as in the paper
    trace_decay: 0.9
    baseline_rate: 0.01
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
  schedule: constant       # it learns with the gate open

trainer:
  max_epochs: 20           # passes over the training files
