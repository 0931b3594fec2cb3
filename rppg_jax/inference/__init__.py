"""One path from frames to a waveform, and one from there to vitals, for every command."""
