"""What chooses its own settings from the training rows, in plain torch. Private."""
