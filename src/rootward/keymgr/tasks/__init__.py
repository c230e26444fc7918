"""An operator's tasks on a key directory, each as a function that returns a named result and prints nothing.

The commands `sign`, `roll`, `status`, `ds`, `keygen` and `offline` each call the module of their name.
"""
