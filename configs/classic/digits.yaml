# Spike-timing-dependent plasticity learns handwritten digits, without their labels.
seed_everything: 0

model:
  class_path: impression.classic.digits.DiehlCook
  init_args:
    neurons: 400
    rate: 0.02
    theta_rate: 0.1        # mV

data:
  class_path: datamodules.digits.DigitRates
  init_args:
    images: 12000
    val_images: 1000
    step_ms: 0.5
    show_ms: 350
    rest_ms: 150
    norm_hz: 600

trainer:
  val_check_interval: 0.25

checkpoint:
  best_by: accuracy
  best_is: highest
