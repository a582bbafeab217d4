"""`KernelHead`: a last layer that is solved in closed form, and stays up to date."""
