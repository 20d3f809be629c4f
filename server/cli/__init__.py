"""The `packwatch` command, one module per group of subcommands."""
