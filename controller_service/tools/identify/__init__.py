"""Fit a plant to a logged run: `logs` reads the run, `fitting` finds the model and `verdict` judges it."""
