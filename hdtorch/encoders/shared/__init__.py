"""What the encoders are built from, and the rows and domains that they hand to models. Private."""
