"""`python -m tensord` is the `tensord` command."""

from tensord._program import main

main()
