"""Mechanisms learnt from the runs: three kinds of networks of stores. None knows the clock."""
