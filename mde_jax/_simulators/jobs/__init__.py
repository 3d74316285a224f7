"""What every `job` offers, and the two general kinds: a program and a Python function."""
