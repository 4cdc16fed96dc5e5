"""Fit a state-space model to logged inputs and outputs.

`fitting` holds the steps in order. It cuts the log into `pieces` and finds their `alignment`; `search` chooses the
order, from `subspace` estimates that `refinement` improves; and `disturbances` sets aside the modes that no input
drives; `simulation` guards against what is not linear. They all pass around the `predictor`. `excitation` and `verdict`
say how far the result can be trusted.
"""
