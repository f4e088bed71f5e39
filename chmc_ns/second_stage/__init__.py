"""What is built on a finished run: the search for missed modes, a sharper log Z, and more samples."""
