"""Drift alarms: tests for a change in the coefficients, run beside the method on blocks of their own.

A row's score is the gradient of its loss. While the coefficients hold still, the scores of any stretch of
rows sum to about zero at the overall fit. An alarm is raised when those of a recent stretch do not.

An epoch is the rows since the last alarm. A mark is a copy of the epoch's sums at an earlier row: a place
where a change may have begun. After each block:

1. `_summarise` turns the block into the sums of `_sums`, and `_epoch` adds them and keeps a few marks. While
   `_screen` is quiet, blocks gather in a `_stretch`, and these steps wait.
2. `_judge` compares the rows before and after each mark, by the test in `_score_test`. `_wander` measures how
   the rows depend on one another, and `_inflation` asks that much more of the test.
3. If a test rejects, `_explain` finds when the change began and which terms moved, and a new epoch starts.
"""
