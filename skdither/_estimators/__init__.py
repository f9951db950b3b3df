"""The scikit-learn estimators and the transformer: thin classes over the kernels."""
