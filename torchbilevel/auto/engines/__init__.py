"""Ways to minimise one stage's augmented Lagrangian. `protocol.py` says what they share, and `choice.py` picks one."""
