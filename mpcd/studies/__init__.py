"""Work done away from the plant. Each study returns its result and prints nothing."""
