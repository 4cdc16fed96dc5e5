"""Fit a plant to a logged run: `logs` reads the run, `fitting` finds the model and `verdict` judges it.

`outputs` does the last two for a log that holds outputs in the place of the state.
"""
