"""What users call. Only this layer touches files, clocks and the terminal."""
