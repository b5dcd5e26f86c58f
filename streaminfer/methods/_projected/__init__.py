"""Dual averaging and the Riemannian method of Duchi and Ruan."""
