# Patches of photographs: Figs. 4D and 5A of Mikulasch et al. (2021). Pass --data.path FOLDER.
# At this length it takes over half an hour; docs/balance.md says how to shorten it.
seed_everything: 0

model:
  class_path: lit_models.balance.Balance
  init_args:
    scheme: analytic           # or somatic
    neurons: 40
    firing_rate: 25            # Hz; the paper keeps the population at 1,000
    feedforward_rate: 4.0e-5   # all rates are per ms
    recurrent_rate: 1.0e-4
    decoder_rate: 4.0e-5
    threshold_rate: 0.006
    relative_threshold: true
    initial_stochasticity: 1.0 # Δu, annealed
    stochasticity: 0.13
    annealing_rate: 1.4e-7

data:
  class_path: datamodules.scenes.Scenes
  init_args:
    size: 8
    patterns: 1500000
    held_out_patterns: 300
    step_ms: 0.1               # also the transmission delay
