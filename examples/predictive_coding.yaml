# A rule of one's own, on a stream of one's own.
model:
  class_path: examples.predictive_coding.PredictiveCoding
  init_args:
    neurons: 6
    rate: 0.003

data:
  class_path: examples.waves.Waves
  init_args:
    channels: 16
