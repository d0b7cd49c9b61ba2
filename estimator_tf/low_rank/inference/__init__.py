"""Starting, iterating, stopping and resuming."""
