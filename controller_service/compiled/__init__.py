"""What the kernels stand on: numba's options, state shared with Python, and linear algebra that allocates nothing."""
