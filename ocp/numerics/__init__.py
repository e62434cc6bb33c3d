"""Numerical tools that know nothing of models: polynomials, quadrature, sparse algebra."""
