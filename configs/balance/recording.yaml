# A spike code for your own recording. Pass --data.path FILE_OR_FOLDER. The values are ours.
seed_everything: 0

model:
  class_path: lit_models.balance.Balance
  init_args:
    scheme: analytic
    neurons: 50
    firing_rate: 20            # Hz
    feedforward_rate: 1.0e-4   # all rates are per ms
    decoder_rate: 1.0e-4
    threshold_rate: 0.01
    relative_threshold: true
    initial_stochasticity: 0.2
    stochasticity: 0.2
    initial_weights: rectified

data:
  class_path: datamodules.signals.RecordedSignal
  init_args:
    frame_ms: 20.0             # how long one row of the recording lasts
    whiten: false
    patterns: 500000           # rows, going through the training part as often as it takes
    step_ms: 1.0               # also the transmission delay
