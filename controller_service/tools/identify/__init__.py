"""Fit a plant to a logged run: `logs` reads the run, `fitting` finds the model and `verdict` judges it.

Before the fit, `unwrapping` deals with the jumps that `wraps` and `steps` find. After it, `residuals` checks what is
left over. `outputs` fits and judges a log that holds outputs in the place of the state.
"""
