"""The four models: a constant, a regression, a curve and a closed loop. Each screens, integrates and checks."""
