"""The `opcm` command, one module a subcommand."""
