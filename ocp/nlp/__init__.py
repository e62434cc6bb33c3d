"""Nonlinear programs and the optimisers that solve them. Nothing here knows a control problem."""
