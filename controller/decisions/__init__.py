"""One cycle's logic, from what was read to what may be written. No clock, socket or file is touched."""
