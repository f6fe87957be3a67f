"""Grids and folds, sensitivities, shooting, the smoother and the optimiser. Nothing here knows the steps."""
