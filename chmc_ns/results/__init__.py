"""The result of a run: how it is made and judged, and how users read, plot and export it."""
