"""EPANET models, run in process."""
