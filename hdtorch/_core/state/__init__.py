"""A module's tensors, as its own code and other people's tools see them. Private."""
