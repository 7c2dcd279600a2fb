# The actor-critic in Gymnasium's own cart-pole. It needs `pip install gymnasium`.
seed_everything: 0

model:
  class_path: impression.classic.actor_critic.ActorCritic
  init_args:
    scale: [1.0, 1.0, 0.1, 1.0]

data:
  class_path: datamodules.environments.Gymnasium
  init_args:
    id: CartPole-v1
    timesteps: 100000
    held_out_steps: 2500

gate:
  schedule: constant

trainer:
  val_check_interval: 0.2
