"""Constrained Hamiltonian Monte Carlo. Nothing here knows of evidence."""
