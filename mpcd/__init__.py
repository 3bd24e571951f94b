"""The application: command line, site file, control cycle, replay and reports."""
