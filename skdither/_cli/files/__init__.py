"""Read `.npy` files, and delimited text as people save it."""
