"""How a worker process handles one message. Start at `worker.py`."""
