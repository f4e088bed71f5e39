"""Priors, likelihoods and pytrees as functions of one flat vector."""
