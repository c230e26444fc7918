"""How a worker process handles one message."""
