"""A site as a program for its PLC."""
