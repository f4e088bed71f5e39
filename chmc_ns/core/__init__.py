"""What every room speaks of: a target and its points, random keys, weights, and where arrays live."""
