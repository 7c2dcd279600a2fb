# The gated model at a higher activity cost, at which tuning can peak at the foils: Figs. 4.2d-e and
# 4.3c-d of Bredenberg (2022). It differs from auditory/gated only in that cost.
seed_everything: 0

model:
  class_path: lit_models.auditory.ContextGated
  init_args:
    variant: gated
    neurons: 50
    development_rate: 3.0e-5
    behaviour_rate: 0.001
    decision_rate: 0.0003
    noise: 0.1
    reconstruction_noise: 0.1
    decision_noise: 0.3
    threshold: 0.0         # Θ
    activity_cost: 2.0     # of the mean activity; ours
    replicas: 1

data:
  class_path: datamodules.tones.Tones
  init_args:
    development_trials: 100000
    development_tones: [8, 24]
    target: 16
    stage_trials: [20000, 25000, 20000]
    stage_foils: [[24], [8, 24], [8, 12, 14, 15, 17, 18, 20, 24]]
    tuning_sd: 2.0

gate:                      # tonic acetylcholine
  schedule: constant
  closed_until: 100000     # passive through development, then behaving
