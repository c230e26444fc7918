"""The catalogue of faults: one vocabulary for every command, log and Extended DNS Error."""
