"""The log itself. Others use `Log`; its parts here are its own."""
