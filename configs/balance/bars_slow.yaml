# Compartments with slow feedforward weights: Fig. S3 of Mikulasch et al. (2021).
seed_everything: 0

model:
  class_path: lit_models.balance.Balance
  init_args:
    scheme: slow
    neurons: 8
    feedforward_rate: 1.0e-7   # all rates are per ms
    recurrent_rate: 5.0e-5
    decoder_rate: 5.0e-5
    threshold_rate: 0.01
    firing_rate: 15            # Hz
    initial_stochasticity: 1.0 # Δu, annealed
    stochasticity: 0.1
    initial_weights: 0.001

data:
  class_path: datamodules.bars.Bars
  init_args:
    size: 4
    correlation: 0.7
    patterns: 1000000
    held_out_patterns: 2000
    step_ms: 1.0               # also the transmission delay
