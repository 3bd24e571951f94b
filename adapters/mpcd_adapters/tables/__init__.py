"""Time series in users' files."""
