# Without a teacher, interneurons learn to cancel all feedback: Fig. S1 of Sacramento et al. (2018).
# The learning rates are ours.
seed_everything: 0

model:
  class_path: lit_models.microcircuit.Continuous
  init_args:
    layers: [20, 10]
    basal_rates: 0
    to_inter_rates: 2.0e-4
    from_inter_rates: 5.0e-4
    basal_scale: [1.0, 0.3]
    top_down_scale: 1.0
    leak: 0.1                # conductances, per ms
    basal: 1.0
    apical: 0.8
    nudging: 0.8
    noise: 0.1

data:
  class_path: datamodules.associations.RandomPatterns
  init_args:
    inputs: 30
    outputs: 10
    patterns: 10000
    held_out_patterns: 100
    step_ms: 0.1

gate:                      # the teacher
  schedule: constant
  level: 0
