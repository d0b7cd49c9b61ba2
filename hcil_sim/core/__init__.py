"""What both packages share: the history and its parts, files, errors, the console, and the per-pixel EKF."""
