# The BCM rule makes each neuron selective for one pattern.
seed_everything: 0

model:
  class_path: impression.classic.bcm.BCM
  init_args:
    neurons: 6
    rate: 0.00005
    threshold_rate: 0.003

data:
  class_path: datamodules.textbook.Prototypes
  init_args:
    channels: 16
    count: 4
    timesteps: 600000
