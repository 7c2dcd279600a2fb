"""Worlds that hear the network's action."""

from datamodules.environments.bandit import ReversingBandit
from datamodules.environments.cart_pole import CartPole
from datamodules.environments.gymnasium import Gymnasium
from datamodules.environments.water_maze import WaterMaze

__all__ = ["CartPole", "Gymnasium", "ReversingBandit", "WaterMaze"]
