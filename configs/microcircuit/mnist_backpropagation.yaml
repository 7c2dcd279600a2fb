# The backpropagation baseline of Fig. 3 of Sacramento et al. (2018).
# The rates and the starting weights are ours, and were chosen on the validation images.
seed_everything: 0

model:
  class_path: lit_models.microcircuit.Backpropagation
  init_args:
    layers: [500, 500, 10]
    basal_scale: 0.1
    basal_rates: [2, 1, 0.04]
    half_life: 1000000         # images
    batch: 10

data:
  class_path: datamodules.digits.Digits
  init_args:
    target_rates: [0.1, 0.8]

gate:                      # the teacher
  schedule: constant

trainer:
  max_epochs: 25
  check_val_every_n_epoch: 1
