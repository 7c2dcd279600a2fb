# The circuit imitates a teacher network, without phases: Fig. 2 of Sacramento et al. (2018).
# The learning rates, the plain softplus and the teacher's output scale are ours.
seed_everything: 0

model:
  class_path: lit_models.microcircuit.Continuous
  init_args:
    layers: [50, 10]
    basal_rates: [3.6e-4, 1.5e-4]  # [0, 1.5e-4] is the shallow learner
    to_inter_rates: 3.6e-4
    from_inter_rates: 0.0018
    top_down_rates: 0
    basal_scale: 0.1
    top_down_scale: 1.0
    leak: 0.1                # conductances, per ms
    basal: 1.0
    apical: 0.8
    nudging: 0.8
    noise: 0.1

data:
  class_path: datamodules.associations.TeacherNetwork
  init_args:
    inputs: 30
    hidden: 20
    outputs: 10
    output_scale: 0.2
    patterns: 10000
    held_out_patterns: 200
    step_ms: 0.1

gate:                      # the teacher
  schedule: constant
