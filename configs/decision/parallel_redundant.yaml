# Two populations side by side, which mostly both learn to integrate: Fig. 6.4 of Bredenberg (2022).
# It differs from decision/parallel only in its starting weights, which the thesis does not give.
seed_everything: 0

model:
  class_path: lit_models.decision.Backpropagation
  init_args:
    architecture: parallel
    rate: 5.0e-5           # Adam's; the printed 2e-6 is too slow for the thesis's own figures
    noise: 0.01            # the standard deviation; the text calls it a variance
    bound: 0.4
    recurrent_gain: 0.58
    input_sd: 0.03         # weak, so that the integral and not the input dominates the activity
    readout_sd: 0.075
    replicas: 1

data:
  class_path: datamodules.dots.RandomDots
  init_args:
    trials: 25000
    held_out_trials: 1500
    sensitivity: 0.4       # the evidence is N(0.4 C, 1)
    variance: 1.0
    shortest: 100          # training trials last min(500, 100 + Exp(mean 200)) timesteps
    mean_extra: 200
    longest: 500
