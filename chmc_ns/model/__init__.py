"""The user's functions, traced into one pytree of functions of a flat vector."""
