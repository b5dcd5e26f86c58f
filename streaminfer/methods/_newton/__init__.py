"""prox-newton, the default method."""
