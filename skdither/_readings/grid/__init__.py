"""How the readings lie: the grid of their levels."""
