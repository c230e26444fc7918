"""The writer process, which loads, signs, transfers and stores every version of every zone."""
