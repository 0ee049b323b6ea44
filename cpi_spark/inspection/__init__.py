"""`inspect`: how an input is read, what faults it has, and which options fit it."""
