"""The models' bases, and the one driver that fits them. Private."""
