"""The sync client. Each class wraps its async counterpart, and runs it on the blocking runtime."""
