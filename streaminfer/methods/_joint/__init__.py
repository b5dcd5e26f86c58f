"""The default method for a loss of several predictors a row. It shares the sums of `_newton`."""
