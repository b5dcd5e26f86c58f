"""How well a model fits: R², the likelihood and its relatives. Internal."""
