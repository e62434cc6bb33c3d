"""The immutable problem, and its equations in CasADi."""
