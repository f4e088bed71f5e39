"""What users call: options, the host loop and its progress bar."""
