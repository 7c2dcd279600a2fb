# The two-step form classifies MNIST: Fig. 3 of Sacramento et al. (2018).
# The rates, the mixing and the starting weights are ours, and were chosen on the validation images.
seed_everything: 0

model:
  class_path: lit_models.microcircuit.TwoStep
  init_args:
    layers: [500, 500, 10]
    transfer: logistic
    output_mixing: 0.5
    inter_mixing: 0.1
    apical_mixing: 0.3
    self_predicting: true
    basal_scale: 0.1
    top_down_scale: [0.1, 10]
    basal_rates: [5, 0.02, 0.05]
    to_inter_rates: [0.2, 0.6]  # about ten times the rates of the weights that they mirror
    half_life: 1000000         # images
    batch: 10

data:
  class_path: datamodules.digits.Digits
  init_args:
    target_rates: [0.1, 0.8]

gate:                      # the teacher
  schedule: constant

trainer:
  max_epochs: 40
  check_val_every_n_epoch: 1
