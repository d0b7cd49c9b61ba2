"""A history as blocks of frames, and which samples count."""
