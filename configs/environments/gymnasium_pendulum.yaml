# The actor-critic swings up a pendulum, with a continuous action. It needs `pip install gymnasium`.
seed_everything: 0

model:
  class_path: impression.classic.actor_critic.ActorCritic
  init_args:
    neurons: 128
    scale: [0.5, 0.5, 2.5]     # the angle's cosine and sine, and the angular velocity
    discount: 0.95
    actor_rate: 0.0002
    critic_rate: 0.004

data:
  class_path: datamodules.environments.Gymnasium
  init_args:
    id: Pendulum-v1
    timesteps: 60000
    held_out_steps: 2010       # ten episodes

gate:
  schedule: constant

trainer:
  val_check_interval: 0.25
