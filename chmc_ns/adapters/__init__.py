"""One module for each outside library whose models are taken as they are."""
