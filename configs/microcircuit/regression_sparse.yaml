# Fig. 2 of Sacramento et al. (2018), with the paper's own rate function and teacher network.
# The learning rates, the starting weights and the timestep are ours.
seed_everything: 0

model:
  class_path: lit_models.microcircuit.Continuous
  init_args:
    layers: [50, 10]
    gain: 0.1                # a low, shifted softplus, so that cells fire sparsely
    threshold: 3.0
    basal_rates: [0.36, 0.15]  # [0, 0.15] is the shallow learner
    to_inter_rates: 0.36
    from_inter_rates: 1.8
    top_down_rates: 0
    basal_scale: 1.0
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
    gain: 0.1
    threshold: 3.0
    output_scale: 10.0
    patterns: 60000
    held_out_patterns: 500
    step_ms: 0.5

gate:                      # the teacher
  schedule: constant

trainer:
  val_check_interval: 0.1
