"""The control cycle: from a reading, through a plan, to setpoints. Begin with `cycle`."""
