"""All that owns a clock, a file or a process: the service and what runs beside it."""
