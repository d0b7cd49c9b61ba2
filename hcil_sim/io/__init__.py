"""The history file, and the reading, writing and refusing that both commands share."""
