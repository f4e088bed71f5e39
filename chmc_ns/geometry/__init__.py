"""What is fitted to a cloud of points: its modes, and the shape of each."""
