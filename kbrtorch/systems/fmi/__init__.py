"""FMUs as sources. Their native code runs in a process of its own."""
