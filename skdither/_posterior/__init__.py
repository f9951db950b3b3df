"""The exact likelihood and its integral, and what qualifies the answer: strays, correlation and findings."""
