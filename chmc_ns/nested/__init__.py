"""The nested sampling state machine. It knows a kernel only by its protocol."""
