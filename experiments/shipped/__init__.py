"""The parts of the shipped weights' recipe. `experiments.train_shipped` runs them."""
