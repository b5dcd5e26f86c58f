"""Effects as people report them: smooth contrasts, lifts, and the check of an experiment's split."""
