# Speech in 25 bands: Fig. 5F-H of Mikulasch et al. (2021). Pass --data.path FOLDER.
seed_everything: 0

model:
  class_path: lit_models.balance.Balance
  init_args:
    scheme: analytic           # or somatic
    neurons: 100
    firing_rate: 5             # Hz
    feedforward_rate: 2.1e-4   # all rates are per ms
    recurrent_rate: 5.6e-4
    decoder_rate: 2.1e-4
    threshold_rate: 0.014
    relative_threshold: true
    initial_stochasticity: 0.2
    stochasticity: 0.2
    initial_weights: rectified
    instant_inhibition: false

data:
  class_path: datamodules.signals.SpeechBands
  init_args:
    patterns: 1000000          # frames of 5 ms
    held_out_patterns: 5000
    step_ms: 0.05              # also the transmission delay
