# RFLO from weak input weights, so that the first training takes thousands of trials: Fig. 6.6 of
# Bredenberg (2022). It differs from decision/rflo only in that start, which the thesis does not give.
seed_everything: 0

model:
  class_path: lit_models.decision.RFLO
  init_args:
    architecture: single
    rate: 0.001
    noise: 0.6
    bound: 1.0
    feedback: readout      # or random
    recurrent_gain: 0.9    # the starting weights are ours
    input_sd: 0.1
    readout_sd: 0.0166667
    replicas: 1

data:
  class_path: datamodules.dots.RandomDots
  init_args:
    trials: 10000
    held_out_trials: 1500
    sensitivity: 0.4
    variance: 0.1
    shortest: 30
    longest: 30
