"""What leaves the program: plots, and saved models."""
