# The actor-critic finds a hidden platform from place cells, and finds it again when it has moved.
seed_everything: 0

model:
  class_path: impression.classic.actor_critic.ActorCritic
  init_args:
    neurons: 0             # the place cells are features already
    discount: 0.98
    trace_decay: 0.9
    actor_rate: 0.1
    critic_rate: 0.01
    forgetting: 0.00003

data:
  class_path: datamodules.environments.WaterMaze
  init_args:
    timesteps: 400000
    moves_at: 200000
    held_out_steps: 10000

gate:
  schedule: constant
