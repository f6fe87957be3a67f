"""From the winning fit to a model, a verdict and a report."""
