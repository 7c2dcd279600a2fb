# Relearning under an intermittent inactivation, as in optogenetics: Fig. 6.5 of Bredenberg (2022).
# Start it with --init_from and a checkpoint of decision/hierarchical.
seed_everything: 0

model:
  class_path: lit_models.decision.Backpropagation
  init_args:
    architecture: hierarchical
    rate: 5.0e-5           # Adam's; the printed 2e-6 is too slow for the thesis's own figures
    noise: 0.01            # the standard deviation; the text calls it a variance
    bound: 0.4
    recurrent_gain: 0.3    # the starting weights are ours
    input_sd: 0.3
    readout_sd: 0.065

data:
  class_path: datamodules.dots.RandomDots
  init_args:
    trials: 20000
    held_out_trials: 1500
    sensitivity: 0.4       # the evidence is N(0.4 C, 1)
    variance: 1.0
    shortest: 100          # training trials last min(500, 100 + Exp(mean 200)) timesteps
    mean_extra: 200
    longest: 500

inactivation:
  events:
    - population: P2
      share: 0.3
      trials: 0.5          # the share of trials on which the neurons are silent
      plasticity: true

trainer:
  val_check_interval: 0.025  # of the pass: every 500 trials
