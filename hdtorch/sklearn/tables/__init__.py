"""Reading tables as people have them. `training.py` shows the whole way from a frame to rows."""
