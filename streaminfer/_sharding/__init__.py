"""Fitting by shards on Dask. Internal: use `streaminfer.distributed`."""
