"""What to do next: the steady-state target and the NMPC."""
