"""Models of outside libraries, taken as they are."""
