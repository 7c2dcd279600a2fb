# Three digits, learned in stages: Fig. 3 of Mikulasch et al. (2021). Fig. 5C has step_ms 3.
seed_everything: 0

model:
  class_path: lit_models.balance.Balance
  init_args:
    scheme: decay              # for somatic, set feedforward_rate to 4.0e-6
    neurons: 9
    feedforward_rate: 1.5e-5   # all rates are per ms
    recurrent_rate: 3.0e-5
    decoder_rate: 5.0e-6
    threshold_rate: 0.007
    weight_decay: 0.03
    firing_rate: 15            # Hz
    initial_stochasticity: 0.1
    stochasticity: 0.1
    initial_weights: lognormal
    stage_seconds: [6000, 3000]  # thresholds and the decoder; then the recurrent weights too
    stage_feedforward: [0, 0]
    stage_recurrent: [0, 0.6667]

data:
  class_path: datamodules.digits.DigitPatterns
  init_args:
    digits: [0, 1, 2]
    size: 16
    patterns: 210000
    held_out_patterns: 300
    step_ms: 0.1               # also the transmission delay
