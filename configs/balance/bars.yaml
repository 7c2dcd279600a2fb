# Dendritic balance separates correlated bars: Fig. 4B of Mikulasch et al. (2021).
seed_everything: 0

model:
  class_path: lit_models.balance.Balance
  init_args:
    scheme: analytic           # or somatic
    neurons: 16
    feedforward_rate: 5.0e-5   # all rates are per ms
    recurrent_rate: 1.0e-4
    decoder_rate: 5.0e-5
    threshold_rate: 0.01
    firing_rate: 15            # Hz
    initial_stochasticity: 1.0 # Δu, annealed
    stochasticity: 0.1

data:
  class_path: datamodules.bars.Bars
  init_args:
    size: 8
    correlation: 0.8
    patterns: 1000000
    held_out_patterns: 2000
    step_ms: 1.0               # also the transmission delay
