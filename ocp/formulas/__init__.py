"""The model in SymPy: derivation, typesetting, and claimed formulas."""
