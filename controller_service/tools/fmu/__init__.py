"""Drive an FMI 2 or FMI 3 co-simulation FMU as the plant. Needs the `fmu` extra.

`model` reads what the FMU says of itself, `worker` makes the FMI calls in a process of its own, `simulator` is the
plant that this gives, `probing` finds its A and B, and `cosimulation` closes the loop.
"""
