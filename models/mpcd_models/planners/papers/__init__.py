"""The published methods. Each module says where it departs from its paper."""
