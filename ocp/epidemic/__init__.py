"""R0, equilibria and their stability."""
