"""How a pulse model is learned from pulses in memory, and from sums over any number of them."""
