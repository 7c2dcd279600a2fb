# Inhibitory plasticity takes 10,000 spiking neurons from synchrony to irregular, balanced firing.
seed_everything: 0

model:
  class_path: impression.classic.balanced.Balanced
  init_args:
    neurons: 10000
    inputs: 200            # so any two neurons are connected with a chance of 0.02
    delay: 1
    rate: 0.01

data:
  class_path: datamodules.textbook.Steady
  init_args:
    level: 0               # the network takes no input
    step_ms: 0.1
    timesteps: 100000      # 10 seconds
    held_out_steps: 1000

monitor:
  spikes: [e]
  rates: [e, i]

checkpoint:
  best_by: e_hz            # the inhibition lowers it
