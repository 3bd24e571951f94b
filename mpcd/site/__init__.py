"""The site file, and the planning problems that are built from it."""
