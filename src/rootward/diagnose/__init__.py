"""What `rootward explain` does: ask every server from the root down to a name, find the root cause, and draw it.

`collect` sends the queries and records the responses in a `Survey`. `judge` turns the survey into a `Diagnosis`, with
no I/O, so a saved survey gives the same result. `render` draws the diagnosis.
"""
