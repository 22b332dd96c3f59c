"""A user's own equations with hidden states: the formulas, the Kalman filter, and how the parameters are learned."""
