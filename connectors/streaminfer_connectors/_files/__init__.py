"""Sources that read files: paths, globs and folders, a followed log, and pipes."""
