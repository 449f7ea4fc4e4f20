"""`python -m epinfer`."""

from epinfer.cli import main

main()
