"""Implicit SGD: the last iterate (proxRM) and the averaged one (proxPR).

The paper's formulas are in `_proxrm` and `_proxpr`. Each method hands them, as a `Recursion`, to the
algorithms in `_rows` and `_samples`, which run them and add the safeguards:

- The *guide* is the default method, run beside the steps on the same rows. It supplies what they cannot
  find for themselves: a preconditioner, a warm start, the scale of a quantile or Huber loss, and the checks
  for separated and thinly supported terms.
- `_preconditioned` starts from the guide's batch fit and steps in the metric of its Hessian. `_plain` does
  neither, and only checks whether the published interval can be trusted.
- `_finite_step` corrects the paper's limits for the step size that was really reached.
"""
