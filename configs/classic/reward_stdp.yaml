# A reward teaches a spiking neuron to prefer one pattern.
seed_everything: 0

model:
  class_path: impression.classic.reward_stdp.RewardSTDP
  init_args:
    rate: 0.003

data:
  class_path: datamodules.textbook.Prototypes
  init_args:
    channels: 100
    count: 3
    peak: 60               # Hz
    hold_steps: 200
    step_ms: 1.0
    timesteps: 200000
    held_out_steps: 6000
