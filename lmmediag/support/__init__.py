"""What every layer may use: checks of options, messages, files, memory, threads and workers."""
