"""Functions of time, the grids they live on, and their adaptive integration."""
