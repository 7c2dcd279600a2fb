"""The constants of Adam (Kingma and Ba, 2015)."""

MEAN_DECAY, SQUARE_DECAY, ADAM_EPSILON = 0.9, 0.999, 1e-8
