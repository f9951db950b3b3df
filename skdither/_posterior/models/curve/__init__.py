"""The model of a value that moves, which serves ``smooth``."""
