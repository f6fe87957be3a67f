"""Training a soft sensor, by running the very filter that the service runs over held-out data."""
