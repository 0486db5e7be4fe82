"""Reading the log back: after a crash, and for `recover`."""
