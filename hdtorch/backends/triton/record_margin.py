"""The components of a record that a single vote decides. The record encoder's kernel finds them."""

from functools import partial

from hdtorch.backends.triton.encode_record import _kernel  # noqa: F401
from hdtorch.backends.triton.encode_record import launch as launch_record

launch = partial(launch_record, margin=True)
