"""Pulses from other bunch crossings: learning through them, and fitting them."""
