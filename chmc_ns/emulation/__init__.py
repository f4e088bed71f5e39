"""Costly likelihoods: an emulator does the moving and the drawing, and true calls have the last word."""
