"""The game as an environment for reinforcement learning. Only `environment` needs Gymnasium."""
