"""The statistics of a deployed model: its metrics, its features, and the join of late labels.

1. `_reader` checks rows, and `_seen` remembers what they have shown: the task, the labels and the levels.
2. `_state` cuts them into blocks. With ids, `_waiting` pairs each prediction with its label.
3. `_scored` turns pairs into per-row values, and `_features` does the same for the features. Both keep them
   in `_sums`, from which the interval of any function of their means follows.
4. AUC and calibration are no such functions, so `_ranks` keeps the distribution of each class's predictions.
5. `_metrics` defines each metric, `_results` gives them intervals, and `_report` makes the snapshot.
6. `_alarms` watches the per-row values of `_series` for changes.
"""
