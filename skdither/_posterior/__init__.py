"""The exact likelihood and its integral. Imports point down: models, checks, outliers, integration."""
