"""Estimators turn a measurement into the state that K reads, and the signal that the learned policy reads."""
