"""Sign a zone, or a change to one."""
