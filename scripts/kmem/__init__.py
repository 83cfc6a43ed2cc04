"""gdb's `kmem` commands. They only read memory, and take every layout from the debug info."""
