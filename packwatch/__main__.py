"""`python -m packwatch`: the same as the `packwatch` command."""

from packwatch.server.cli.main import main

main()
