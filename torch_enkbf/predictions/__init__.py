"""What a filter says of states and of samples, with bands."""
