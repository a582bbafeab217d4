"""What all else builds on: inputs, limits, torch's modes, and a module's state. Private."""
