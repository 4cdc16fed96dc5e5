"""Drive an FMI 2 or FMI 3 co-simulation FMU as the plant. Needs the `fmu` extra.

`model` reads what the FMU says of itself and of its `signals`, whose `limits` and `timing` are kept to. `instance`
makes the FMI calls, in the `worker` process. `simulator` is the plant that this gives, `probing` finds its A and B, and
`cosimulation` closes the loop.
"""
