"""The daemon's cycle over history, and what it is compared with."""
