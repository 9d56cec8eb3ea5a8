"""Pure functions for models of your own: losses, their optimum, and training."""
