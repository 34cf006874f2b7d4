"""Many Jobs: running them here or on a cluster, resuming, and comparing their results."""
