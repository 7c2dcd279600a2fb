# All four kinds of weight learn, from a random start: section 3.4 of Sacramento et al. (2018).
# The rates, the mixing and the starting weights are ours, and were chosen on the validation images.
seed_everything: 0

model:
  class_path: lit_models.microcircuit.TwoStep
  init_args:
    layers: [1000, 10]
    transfer: logistic
    output_mixing: 0.2
    inter_mixing: 0.05
    apical_mixing: 0.3
    self_predicting: false
    basal_scale: 0.1
    top_down_scale: 10
    basal_rates: [0.4, 0.12]
    to_inter_rates: 0.6
    from_inter_rates: 0.06
    top_down_rates: 0.0003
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
