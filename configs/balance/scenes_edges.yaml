# Oriented edges from photographs: Figs. 4D and 5B of Mikulasch et al. (2021). Pass --data.path FOLDER.
# The length and the rates are the paper's. Higher rates leave the fields noisy.
seed_everything: 0

model:
  class_path: lit_models.balance.Balance
  init_args:
    scheme: analytic
    neurons: 80
    firing_rate: 12.5          # Hz; the paper keeps the population at 1,000
    feedforward_rate: 4.0e-5   # all rates are per ms
    decoder_rate: 4.0e-5
    threshold_rate: 0.006
    relative_threshold: true
    initial_stochasticity: 1.0 # Δu, annealed
    stochasticity: 0.13
    annealing_rate: 1.4e-7
    update_every: 5

data:
  class_path: datamodules.scenes.Scenes
  init_args:
    size: 8
    patterns: 1500000
    held_out_patterns: 300
    step_ms: 1.0               # also the transmission delay, as in Fig. 5B
