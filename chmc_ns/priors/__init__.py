"""Every kind of prior as a density in coordinates that chains can move in."""
