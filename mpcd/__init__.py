"""The application: command line, site file, control cycle, service, studies and reports."""
