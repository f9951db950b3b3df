"""What qualifies a fit: one list of tests, widenings and flags for every model. See "The checks" in docs/method.md.

Read ``checklist`` first. ``verdict`` runs it over the ``diagnostics`` of a fit, which call the other modules.
"""
