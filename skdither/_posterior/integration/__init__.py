"""The prior, and the ways of integrating the likelihood under it.

Imports point down: moving, constant, adaptive, common. docs/architecture.md says which way serves which readings.
"""
