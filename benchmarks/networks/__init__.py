"""Large spiking networks, beside Brian 2."""
