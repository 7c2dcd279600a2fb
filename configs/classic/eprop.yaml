# E-prop teaches a recurrent spiking network to draw a waveform.
seed_everything: 0

model:
  class_path: impression.classic.eprop.EProp
  init_args:
    neurons: 60
    rate: 0.0005

data:
  class_path: datamodules.textbook.Waveform
  init_args:
    period_steps: 400
    cues: 20               # a clock
    step_ms: 1.0
    timesteps: 200000
    held_out_steps: 2000
