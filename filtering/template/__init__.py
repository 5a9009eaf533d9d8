"""The pulse model: a template that depends on time and amplitude, and how pulses vary about it."""
