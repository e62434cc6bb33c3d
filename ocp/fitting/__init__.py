"""Estimating parameters from data by maximum likelihood, with profile intervals."""
