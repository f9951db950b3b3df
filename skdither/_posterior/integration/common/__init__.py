"""What the integrators share: the prior on σ and the search over it, the model of outliers, and the answer."""
