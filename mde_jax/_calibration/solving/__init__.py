"""From a problem to its best fit, the Laplace approximation there, and the next runs."""
