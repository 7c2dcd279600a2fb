# A broadcast error of reward prediction teaches a network to balance a pole.
seed_everything: 0

model:
  class_path: impression.classic.actor_critic.ActorCritic
  init_args:
    neurons: 64
    scale: [1.0, 1.0, 0.1, 1.0]    # position, velocity, angle and angular velocity
    discount: 0.99
    trace_decay: 0.8
    actor_rate: 0.0005
    critic_rate: 0.003

data:
  class_path: datamodules.environments.CartPole
  init_args:
    timesteps: 300000
    held_out_steps: 10000

gate:
  schedule: constant
