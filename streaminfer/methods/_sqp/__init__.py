"""Stochastic sequential quadratic programming: three methods for equality constraints."""
