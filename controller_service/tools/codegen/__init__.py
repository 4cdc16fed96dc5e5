"""Write a frozen policy as C99.

`frozen` loads the policy, and `law` reads the tables out of its loop. The code itself is in the `.in` files, and is the
same for every loop. `vectors` runs the Python loop for the self-test. `products` gathers the files, for `folder`.
"""
