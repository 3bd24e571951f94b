"""A simulated plant with its PLC, for replay, the demo and `mpcd simulate`."""
