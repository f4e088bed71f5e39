"""From a finished state to weights, errors and verdicts, and what is built on them."""
