"""The published methods. docs/other-methods.md says where each departs from its paper."""
