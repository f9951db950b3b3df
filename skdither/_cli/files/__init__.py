"""Read tables, logs and arrays as instruments write them and people save them."""
