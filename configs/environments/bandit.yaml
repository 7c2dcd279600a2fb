# The actor-critic follows the better of two arms, as their chances swap.
seed_everything: 0

model:
  class_path: impression.classic.actor_critic.ActorCritic
  init_args:
    neurons: 0
    actor_rate: 0.3
    critic_rate: 0.1
    forgetting: 0.005

data:
  class_path: datamodules.environments.ReversingBandit
  init_args:
    chances: [0.8, 0.2]
    reverses_every: 2000   # 1,000 pulls
    timesteps: 19000
    held_out_steps: 2000

gate:
  schedule: constant
