"""What is built on a finished run: scouts, a sharper log Z, and more samples."""
