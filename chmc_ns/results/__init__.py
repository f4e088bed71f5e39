"""From a finished state to weights, errors and a verdict."""
