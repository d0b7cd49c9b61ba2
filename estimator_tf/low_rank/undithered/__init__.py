"""The fit of a target that was not dithered, which rests on rolls or a reference star."""
