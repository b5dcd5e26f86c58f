"""From a method's fit to the snapshot: rank, diagnostics, intervals, and how a result is shown. Internal."""
