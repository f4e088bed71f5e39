"""A result as users meet it: its methods, the report in words, plots, and other tools' containers."""
