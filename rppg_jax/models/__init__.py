"""Models: pure functions from one clip to one waveform, one to a file."""
