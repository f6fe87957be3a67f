"""What people and other programs see of the running service: the page, its API, metrics and health."""
