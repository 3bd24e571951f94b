"""Results for people: in words, as JSON, as CSV and as an HTML page."""
