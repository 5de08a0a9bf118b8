"""The process and its machine: threads, memory, limits, files, warnings and optional packages."""
