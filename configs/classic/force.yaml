# FORCE learning teaches a chaotic network to draw a waveform.
seed_everything: 0

model:
  class_path: impression.classic.force.FORCE
  init_args:
    neurons: 200
    gain: 1.5

data:
  class_path: datamodules.textbook.Waveform
  init_args:
    period_steps: 400
    cues: 1                # a pulse at the start of each period
    step_ms: 1.0
    timesteps: 20000
    held_out_steps: 4000
