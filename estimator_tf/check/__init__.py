"""Testing a history against itself: the dither should explain the counts."""
