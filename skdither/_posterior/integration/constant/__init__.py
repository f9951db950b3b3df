"""The quick ways to the posterior of a constant. Read ``posterior`` first, which picks one for each column."""
