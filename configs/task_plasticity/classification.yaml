# A stochastic recurrent network learns an angle's sign from reward: Fig. 3.1 of
# Bredenberg (2022). The values are those of the authors' code.
seed_everything: 0

model:
  class_path: lit_models.task_plasticity.TaskPlasticity
  init_args:
    task: classification
    neurons: 25
    rate: 1.0e-6           # η in each timestep
    readout_rate: 1.0e-8
    recurrent_decay: 0.0019
    input_decay: 0.0625
    bias_decay: 0.05
    initial_bias: 0.7
    noise: 0.2             # σ
    dt: 0.01
    settling_steps: 4000   # before plasticity starts
    replicas: 1

data:
  class_path: datamodules.angle.DriftingAngle
  init_args:
    concentration: 0.75    # the prior's κ; larger is narrower
    centre: 0.0            # its mode
    diffusion: 0.006       # 0.06 √dt
    trial_steps: 100000
    timesteps: 26000000
