"""Which readings to set aside."""
