# Spike-timing-dependent plasticity splits the synapses into strong and weak ones.
seed_everything: 0

model:
  class_path: impression.classic.stdp.STDP
  init_args:
    inputs: 1000
    rate: 0.01

data:
  class_path: datamodules.textbook.Steady
  init_args:
    level: 15              # each input fires at this many Hz
    step_ms: 0.1
    timesteps: 1000000     # 100 seconds
    held_out_steps: 10000

checkpoint:
  best_by: rate_hz         # the competition lowers it
