"""Results to look at: the HTML report and the viewer. Neither imports JAX."""
