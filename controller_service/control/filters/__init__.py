"""Filters change a vector in place, so that it is safe to pass on. `step.respond` applies them in order."""
