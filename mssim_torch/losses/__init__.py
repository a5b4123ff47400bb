"""The losses as modules. They hold only their options, so they need no `.to(device)`."""
