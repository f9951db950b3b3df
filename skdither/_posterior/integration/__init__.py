"""The prior, and the ways of integrating the likelihood under it."""
