# Nine in ten dendritic connections decay away: Fig. S9 of Mikulasch et al. (2021).
seed_everything: 0

model:
  class_path: lit_models.balance.Balance
  init_args:
    scheme: slow
    neurons: 8
    feedforward_rate: 9.0e-7   # all rates are per ms
    recurrent_rate: 4.5e-4
    decoder_rate: 4.5e-4
    threshold_rate: 0.036
    annealing_rate: 1.26e-6
    firing_rate: 15            # Hz
    initial_stochasticity: 1.0 # Δu, annealed
    stochasticity: 0.1
    initial_weights: 0.001
    pruned_share: 0.9
    prune_seconds: 400

data:
  class_path: datamodules.bars.Bars
  init_args:
    size: 4
    correlation: 0.6
    patterns: 400000
    held_out_patterns: 2000
    step_ms: 1.0               # also the transmission delay
