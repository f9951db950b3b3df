"""What qualifies a fit: one table of tests, widenings and flags for every model."""
