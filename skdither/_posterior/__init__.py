"""The exact likelihood and its integral. Imports point down: models, checks, integration.

Lengths are in steps unless a module says otherwise. docs/architecture.md lists the code's own words.
"""
