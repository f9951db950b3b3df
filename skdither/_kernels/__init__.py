"""The paper's estimators, quantizing, scoring and forecasting, as array functions on readings in steps."""
