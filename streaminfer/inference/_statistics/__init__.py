"""How well a model fits: R², the likelihood and its relatives, and a test of each category. Internal."""
