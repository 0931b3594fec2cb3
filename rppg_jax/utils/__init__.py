"""Small modules that know nothing of pulses or models: errors, files, progress and options."""
