"""A model file from logs alone: gains, lags, dead times and integrators."""
