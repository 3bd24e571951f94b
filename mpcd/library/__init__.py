"""What `import mpcd` offers: its `functions`, their shared `keywords`, and their `results`."""
